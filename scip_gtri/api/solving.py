"""Solving a file or a model in one call: from the source to the scheduler, and from its verdict to a result."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TextIO, TypeAlias

import numpy as np
import pyscipopt

from scip_gtri.api.arguments import Extras, check_kinds, echo_to
from scip_gtri.api.best_few import best_few
from scip_gtri.api.display import Display, summary_lines
from scip_gtri.api.duals import prices_at
from scip_gtri.api.installation import install
from scip_gtri.api.reading import load
from scip_gtri.api.results import found_of, in_users_sense, result_of
from scip_gtri.api.sources import File, Source, model_of, source_of
from scip_gtri.api.starts import Mending
from scip_gtri.api.variants import Change, Limit, Variants
from scip_gtri.errors import InputError
from scip_gtri.formats.settings import Settings
from scip_gtri.formats.solution import read_solution
from scip_gtri.plugins.hosting import Hosting, state_of
from scip_gtri.plugins.installing import include_all, new_session
from scip_gtri.problem.points import by_name, distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.watch import Watch
from scip_gtri.result import Details, Found, Progress, Result, Status
from scip_gtri.scip.extraction import extract
from scip_gtri.scip.tangents import near
from scip_gtri.scip.variables import as_solution
from scip_gtri.search.choice import AUTO, first_plan
from scip_gtri.search.original import Original
from scip_gtri.search.polish import with_clean_point
from scip_gtri.search.scheduler import Scheduler
from scip_gtri.search.state import Report, SearchState, quietly
from scip_gtri.search.verdict import ENDED, Outcome, Point
from scip_gtri.support.arrays import Floats
from scip_gtri.support.coroutine import Coroutine
from scip_gtri.support.extras import require_extra
from scip_gtri.support.loading import Stopwatch, loading_in
from scip_gtri.trees.models import NOT_INHERITED, Models, limits_of
from scip_gtri.trees.session import Session

if TYPE_CHECKING:
    from scip_gtri.parallel.checkpointer import Checkpointer
    from scip_gtri.parallel.sharing import Sharing
    from scip_gtri.proof.writer import Writer

Start: TypeAlias = str | os.PathLike[str] | Mapping[str, float]
OnSolution: TypeAlias = Callable[[Found], object]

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
    solutions: int | None = None,
    on_solution: OnSolution | None = None,
    write: File | None = None,
) -> Result:
    """Solve a model file, or a PySCIPOpt model in place, to proven global optimality.

    The options are those of `install`. `start` is a first solution, as a `.sol` file or by name.
    `progress` is called as the bound and the incumbent move. `log` shows what the command would, on
    standard output or a stream. `jobs` local workers, or those of the Dask `scheduler`, share a long solve.
    `checkpoint` is a file to save to and resume from, and `proof` one for `verify`. `solutions` asks for the best few.
    `on_solution` gets each new solution, and ends the solve by returning True. `write` saves the model as LP or MPS.
    Bad input raises `InputError`.
    """
    options: dict[str, Any] = {
        "method": method,
        "backend": backend,
        "gap": gap,
        "time_limit": time_limit,
        "node_limit": node_limit,
    }
    check_kinds(**options, settings=settings, start=start, progress=progress, on_solution=on_solution)
    echo = echo_to(log)
    extras = Extras(jobs, scheduler, checkpoint, proof, solutions, write)
    extras.check(path_or_model)
    is_ours, source = not isinstance(path_or_model, pyscipopt.Model), source_of(path_or_model, write=write)
    with closing(Solve(source, is_ours, extras, **options, seed=seed, settings=settings)) as solving:
        solving.on_solution = on_solution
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
        self,
        source: Problem | pyscipopt.Model | None,
        is_ours: bool = False,
        extras: Extras | None = None,
        like: Solve | None = None,
        **options: Any,
    ) -> None:
        """A model `is_ours` if no user holds it. Without a source, the solve only lends its settings and limits."""
        self.problem = source if isinstance(source, Problem) and source.is_plain else None
        self.session = session = new_session() if self.problem or source is None else Session.of(model_of(source))
        if session.model.getStage() != pyscipopt.SCIP_STAGE.PROBLEM:
            session.model.freeTransform()
        if like is not None:
            install(session.model)
            session.parameters.inherit(like.session.parameters, NOT_INHERITED)
        install(session.model, **options)
        session.may_resume_at_root = not session.is_ours
        self.extras, self.limits = extras or Extras(), limits_of(session.parameters)
        self.models = Models(session, new_session)
        self.state: SearchState | None = None
        self.on_solution: OnSolution | None = None
        self._met: list[Point] = []
        self._notes: list[str] = []
        """What there was to say before the search had a log."""
        self._may_be_left = (is_ours or isinstance(source, Problem)) and not self.extras.proof
        self._is_left = False
        self.outcome: Outcome | None = None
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
        values = read_solution(start) if isinstance(start, str | os.PathLike) else start
        shown = self.problem
        with ExitStack() as stack:
            starts = self._open_extras(stack)
            self.limits.clock.set(0.0)
            starts += [] if values is None else self._start(values, is_partial=values is start)
            problem = shown or self.session.problem
            variables = () if self.problem else self.session.model.getVars()
            if (self.extras.solutions or 1) > 1:
                self._variants(problem).require("several solutions")
            self.state = state = self._new_state(starts)
            state.watch, state.record = watch, self._writer
            state.on_progress = self._listener(state, problem, variables, progress)
            state.on_message += [] if on_message is None else [on_message]
            try:
                for note in self._notes:
                    state.say(note)
                self._in_time(lambda: self._search(state))
                outcome = self.outcome or state.outcome(self.limits.reached or Status.INTERRUPTED)
                state.on_progress = None
                if self._checkpointer is not None:
                    self._checkpointer.finish(state, outcome)
                outcome, points = self._finished(state, problem, outcome)
            finally:
                state.on_progress = None
                state.on_message[:] = [listener for listener in state.on_message if listener is not on_message]
            if self._writer is not None:
                self._writer.finish(outcome)
        self.outcome = outcome
        result = result_of(outcome, problem, self.session.parameters("relaxing/gtri/backend"), variables)
        if progress is not None:
            still_open = 0 if result.status in ENDED else state.open_nodes
            progress(Progress(result.time, result.nodes, still_open, result.bound, result.objective, result.gap))
        if outcome.point is None:
            return result
        # The model may change or go before the duals are asked for, so what only it knows is taken now.
        local = problem if not problem.others else None
        if problem.others and not self._is_left:
            local = near(self.session.model, problem, outcome.point.x)
        found = [found_of(problem, point, variables) for point in points] if self.extras.solutions else []
        return result.with_details(Details(partial(prices_at, local, outcome.point.x), found))

    def _listener(
        self,
        state: SearchState,
        problem: Problem,
        variables: Sequence[pyscipopt.Variable],
        progress: Callable[[Progress], None] | None,
    ) -> Callable[[Progress], None] | None:
        def listen(now: Progress) -> None:
            if (best := state.best) is not None and not (self._met and self._met[-1] is best):
                self._met = [*self._met[-(self.extras.solutions or 1) :], best]
                if self.on_solution is not None and self.on_solution(found_of(problem, best, variables)) in (True,):
                    self.limits.interrupt()
            if progress is not None:
                progress(in_users_sense(now, problem))

        return listen if progress or self.on_solution or self.extras.solutions else None

    def _finished(self, state: SearchState, problem: Problem, outcome: Outcome) -> tuple[Outcome, list[Point]]:
        """With a polished solution, and the best few. A model that a thread has not left can judge no point."""
        if self._is_left and not (self.problem and outcome.point):
            return outcome, [] if outcome.point is None else [outcome.point]
        own = np.array(
            [name not in problem.helpers and name not in problem.auxiliaries for name in problem.names], bool
        )
        with loading_in(self.limits.loading):
            outcome, solve = with_clean_point(state, outcome), partial(self.of_variant, self._variants(problem))
            outcome, points = best_few(state, outcome, self._met, self.extras.solutions or 1, own, solve)
        return replace(outcome, time=self.limits.clock.seconds), points

    def _variants(self, problem: Problem) -> Variants:
        return Variants(problem if self.problem else self.session.model, problem)

    def of_variant(self, variants: Variants, change: Change, limit: Limit) -> Outcome:
        """Solve a changed copy of the model with these settings, within what is left of these limits."""
        limits, source = self.limits, variants.made(change)
        nodes = min(limit.nodes, np.inf if self.state is None else self.state.nodes_left)
        options: dict[str, Any] = {
            "time_limit": min(limit.seconds, limits.seconds_left),
            "node_limit": int(min(nodes, 2**62)),
        }
        with limits.loading(), closing(Solve(source, True, like=self, **options)) as other:
            if limit.objective < np.inf:
                other.session.model.setObjlimit(limit.objective * (1.0 if other.problem else variants.problem.sense))
            with limits.interruptible(other.limits.interrupt), quietly():
                other.run()
        outcome = other.outcome
        assert outcome is not None
        limits.clock.set(limits.clock.seconds + outcome.time)
        if self.state is not None:
            self.state.reports.append(Report(outcome.method, False, nodes=outcome.nodes, is_void=True))
        if outcome.status == Status.INTERRUPTED:
            limits.stop(limits.reached or Status.INTERRUPTED)
        if outcome.point is None or other.problem is not None or not isinstance(source, Problem):
            return outcome
        # SCIP lists a model's variables by type, and a constraint may have added some.
        values = dict(zip(distinct(other.session.problem.names), outcome.point.x.tolist(), strict=True))
        return replace(outcome, point=outcome.point._replace(x=np.array([values[n] for n in distinct(source.names)])))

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
                self.outcome = state.outcome(scheduler.ending)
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
        (jobs, scheduler, checkpoint, proof, *_), model, starts = self.extras, self.session.model, []
        if proof is not None:
            self._writer = stack.enter_context(closing(_load_writer()(proof, self._provable())))
        sharing = _load_sharing() if self.extras.is_shared else None
        if checkpoint is not None:
            problem, is_open = self.problem or extract(model), self.session.scip.is_open
            self._checkpointer = stack.enter_context(
                closing(_load_checkpointer()(checkpoint, problem, model.feastol(), is_open))
            )
            if (saved := self._checkpointer.incumbent) is not None:
                starts = self._start(by_name(problem, saved), is_saved=True)
        if sharing is not None:
            self._sharing = stack.enter_context(closing(sharing(jobs or 0, scheduler, self.limits)))
        return starts

    def _provable(self) -> Problem:
        """A proof speaks of a file. So a model that has been written is solved as that file is read."""
        if (path := self.extras.write) is not None and not (self.problem or extract(self.session.model)).others:
            names = (self.problem or extract(self.session.model)).names
            if self.problem is None:
                raise InputError(f"no proof can be written for a model that is solved in place; solve {path} instead")
            written = load(path)
            assert isinstance(written, Problem)
            self.problem = replace(written, names=names)
            return written
        if self.problem is None:
            foreign = extract(self.session.model).foreign
            reason = f"only SCIP can hold its {foreign} constraints" if foreign else "only SCIP reads this format"
            raise InputError(f"no proof can be written: {reason}")
        return self.problem

    def _start(self, values: Mapping[str, float], is_partial: bool = False, is_saved: bool = False) -> list[Floats]:
        """The solutions that it leads to. A model that is solved in place gets them at once."""
        model = self.session.model
        variants = self._variants(self.problem or extract(model))
        solve = None if variants.obstacle else partial(self.of_variant, variants)
        mending = Mending(self.problem or model, variants.problem, model.feastol(), solve, self.limits)
        with loading_in(self.limits.loading):
            points, note = mending.solutions(values, is_partial, may_mend=not is_saved)
        self._notes += [note] if points and not is_saved else []
        for x in points if self.problem is None else ():
            model.addSol(as_solution(model, x))
        return points
