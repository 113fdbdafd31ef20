"""Solving a file or a model in one call: from the source to the scheduler, and from its verdict to a result."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING, Any, TextIO, TypeAlias

import pyscipopt

from scip_gtri.api.arguments import Extras, check_kinds, echo_to
from scip_gtri.api.checking import verify
from scip_gtri.api.display import Display, summary_lines
from scip_gtri.api.installation import install
from scip_gtri.api.results import in_users_sense, result_of
from scip_gtri.api.sources import File, Source, model_of, source_of
from scip_gtri.errors import InputError
from scip_gtri.formats.settings import Settings
from scip_gtri.formats.solution import read_solution
from scip_gtri.plugins.hosting import Hosting, state_of
from scip_gtri.plugins.installing import include_all, new_session
from scip_gtri.problem.points import by_name
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.watch import Watch
from scip_gtri.result import Progress, Result, Status
from scip_gtri.scip.extraction import extract
from scip_gtri.scip.variables import as_solution
from scip_gtri.search.choice import AUTO, first_plan
from scip_gtri.search.original import Original
from scip_gtri.search.scheduler import Scheduler
from scip_gtri.search.state import SearchState
from scip_gtri.search.verdict import ENDED, Outcome, Point
from scip_gtri.support.arrays import Floats
from scip_gtri.support.coroutine import Coroutine
from scip_gtri.support.extras import require_extra
from scip_gtri.support.loading import Stopwatch, loading_in
from scip_gtri.support.messages import warn
from scip_gtri.trees.models import Models, limits_of
from scip_gtri.trees.session import Session

if TYPE_CHECKING:
    from scip_gtri.parallel.checkpointer import Checkpointer
    from scip_gtri.parallel.sharing import Sharing
    from scip_gtri.proof.writer import Writer

Start: TypeAlias = str | os.PathLike[str] | Mapping[str, float]

_GRACE_SECONDS = 1.0
"""One step of SCIP or LAPACK can take minutes. This long after a limit or a signal, the solve returns without it."""


def _load_checkpointer() -> type[Checkpointer]:
    from scip_gtri.parallel.checkpointer import Checkpointer

    return Checkpointer


def _load_sharing() -> type[Sharing]:
    require_extra("bench", "a parallel solve", "distributed")
    from scip_gtri.parallel.sharing import Sharing

    return Sharing


def _load_writer() -> type[Writer]:
    from scip_gtri.proof.writer import Writer

    return Writer


def solve(
    path_or_model: Source,
    *,
    method: str | None = None,
    backend: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    seed: int | None = None,
    settings: Settings | None = None,
    start: Start | None = None,
    progress: Callable[[Progress], None] | None = None,
    log: bool | TextIO = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: File | None = None,
    proof: File | None = None,
) -> Result:
    """Solve a model file, or a PySCIPOpt model in place, to proven global optimality.

    The options are those of `install`. `start` is a first solution, as a `.sol` file or by name.
    `progress` is called as the bound and the incumbent move. `log` shows what the command would, on
    standard output or a stream. `jobs` local workers, or those of the Dask `scheduler`, share a long solve.
    `checkpoint` is a file to save to and resume from, and `proof` one for `verify`. Bad input raises `InputError`.
    """
    options = {"method": method, "backend": backend, "gap": gap, "time_limit": time_limit, "node_limit": node_limit}
    check_kinds(**options, settings=settings, start=start, progress=progress)
    echo = echo_to(log)
    extras = Extras(jobs, scheduler, checkpoint, proof)
    extras.check(path_or_model)
    is_ours = not isinstance(path_or_model, pyscipopt.Model)
    with closing(Solve(source_of(path_or_model), is_ours, extras, **options, seed=seed, settings=settings)) as solving:
        return solving.run(start, progress) if echo is None else _shown(solving, start, progress, Display(echo))


def _shown(
    solving: Solve, start: Start | None, progress: Callable[[Progress], None] | None, display: Display
) -> Result:
    def both(state: Progress) -> None:
        display.progress(state)
        if progress is not None:
            progress(state)

    problem = solving.problem or extract(solving.session.model)
    display.problem(problem.name, problem)
    result = solving.run(start, both, on_message=display.message)
    display.last_row(result)
    display.presolvers(solving.state)
    display.echo("\n".join(summary_lines(result)))
    return result


class Solve:
    """A problem with only linear and quadratic rows gets models of our own. All others are solved in place."""

    def __init__(
        self, source: Problem | pyscipopt.Model, is_ours: bool = False, extras: Extras | None = None, **options: Any
    ) -> None:
        """A model `is_ours` if no user holds it."""
        self.problem = source if isinstance(source, Problem) and source.is_plain else None
        self.session = session = new_session() if self.problem else Session.of(model_of(source))
        if session.model.getStage() != pyscipopt.SCIP_STAGE.PROBLEM:
            session.model.freeTransform()
        install(session.model, **options)
        session.may_resume_at_root = not session.is_ours
        self.extras, self.limits = extras or Extras(), limits_of(session.parameters)
        self.models = Models(session, new_session)
        self.state: SearchState | None = None
        self._may_be_left = (is_ours or isinstance(source, Problem)) and not self.extras.proof
        self._is_left = False
        self._outcome: Outcome | None = None
        self._writer: Writer | None = None
        self._checkpointer: Checkpointer | None = None
        self._sharing: Sharing | None = None

    def close(self) -> None:
        """A user's model keeps the other methods' trees, since its solve can be resumed."""
        if self.session.is_ours and not self._is_left:
            self.models.free()

    def run(
        self,
        start: Start | None = None,
        progress: Callable[[Progress], None] | None = None,
        watch: Watch | None = None,
        on_message: Callable[[str], None] | None = None,
    ) -> Result:
        starts = [] if start is None else self._start(start if isinstance(start, Mapping) else read_solution(start))
        with ExitStack() as stack:
            starts += self._open_extras(stack)
            self.limits.clock.set(0.0)
            problem = self.problem or self.session.problem
            self.state = state = self._new_state(starts)
            state.watch, state.record = watch, self._writer
            state.on_progress = progress and (lambda now: progress(in_users_sense(now, problem)))
            state.on_message += [] if on_message is None else [on_message]
            try:
                self._in_time(lambda: self._search(state))
            finally:
                state.on_progress = None
                state.on_message[:] = [listener for listener in state.on_message if listener is not on_message]
            outcome = self._outcome or state.outcome(self.limits.reached or Status.INTERRUPTED)
            if self._checkpointer is not None:
                self._checkpointer.finish(state, outcome)
            if self._writer is not None:
                self._writer.finish(outcome)
        variables = () if self.problem else self.session.model.getVars()
        result = result_of(outcome, problem, self.session.parameters("relaxing/gtri/backend"), variables)
        if progress is not None:
            still_open = 0 if result.status in ENDED else state.open_nodes
            progress(Progress(result.time, result.nodes, still_open, result.bound, result.objective, result.gap))
        return result

    def _new_state(self, starts: list[Floats]) -> SearchState:
        if self.problem is None:
            state = state_of(self.models, self.limits)
        else:
            state = self.models.new_state(Original.of(self.problem, self.session.model.feastol()), self.limits)
        for x in starts:
            state.offer(x) if state.original.is_pure else state.add(Point(x, state.original.value(x)))
        return state

    def _search(self, state: SearchState) -> None:
        requested, hosting = self.session.parameters("gtri/method"), None
        with loading_in(self.limits.loading):
            if self._writer is not None:
                scheduler = Scheduler(state, self._writer.plan(state.structure), races=False, confirms=False)
            elif self.problem is not None:
                scheduler = Scheduler(state, first_plan(state.structure, requested, refuses=True), requested == AUTO)
            else:
                plan = first_plan(state.structure, requested, refuses=True)
                scheduler = (hosting := Hosting(self.models, state, plan, requested == AUTO, include_all)).scheduler
            observers = [
                extra.observer(scheduler) for extra in (self._checkpointer, self._sharing) if extra is not None
            ]
            scheduler.observers += observers
            try:
                scheduler.run() if hosting is None else hosting.solve()
                self._outcome = state.outcome(scheduler.ending)
                if self._checkpointer is not None:
                    self._checkpointer.note(scheduler)
            finally:
                scheduler.observers[:] = [observer for observer in scheduler.observers if observer not in observers]
                state.on_progress = None
                scheduler.rest()

    def _in_time(self, search: Callable[[], None]) -> None:
        """Run it until it ends or, in models that no user holds, until it has overrun a limit or a signal."""
        limits, overrun = self.limits, Stopwatch()

        def gives_up() -> bool:
            limits.repeat_interrupt()
            if limits.reached is None:
                overrun.set(0.0)
            return overrun.seconds > _GRACE_SECONDS

        coroutine = Coroutine(search, "scip-gtri")
        with suppress(KeyboardInterrupt):
            try:
                coroutine.resume(limits.interrupt, gives_up) if self._may_be_left else search()
            finally:
                self._is_left = coroutine.is_abandoned

    def _open_extras(self, stack: ExitStack) -> list[Floats]:
        """Open the proof, the checkpoint and the cluster, as asked for. Return the checkpoint's solution."""
        (jobs, scheduler, checkpoint, proof), model, starts = self.extras, self.session.model, []
        if proof is not None:
            self._writer = stack.enter_context(closing(_load_writer()(proof, self._provable())))
        sharing = _load_sharing() if self.extras.is_shared else None
        if checkpoint is not None:
            problem, is_open = self.problem or extract(model), self.session.scip.is_open
            self._checkpointer = stack.enter_context(
                closing(_load_checkpointer()(checkpoint, problem, model.feastol(), is_open))
            )
            if (saved := self._checkpointer.incumbent) is not None:
                starts = self._start(by_name(problem, saved))
        if sharing is not None:
            self._sharing = stack.enter_context(closing(sharing(jobs or 0, scheduler, self.limits)))
        return starts

    def _provable(self) -> Problem:
        if self.problem is None:
            foreign = extract(self.session.model).foreign
            reason = f"only SCIP can hold its {foreign} constraints" if foreign else "only SCIP reads this format"
            raise InputError(f"no proof can be written: {reason}")
        return self.problem

    def _start(self, values: Mapping[str, float]) -> list[Floats]:
        """The point, if it is a solution. A model that is solved in place gets it at once."""
        model = self.session.model
        verdict = verify(self.problem or model, values, model.feastol(), complete=True)
        if not verdict.feasible:
            warn(f"the starting solution is not used, because it violates {verdict.worst}")
            return []
        if self.problem is None:
            model.addSol(as_solution(model, verdict.x))
        return [verdict.x]
