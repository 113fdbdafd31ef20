"""Solving a file or a model in one call: from the source to its searches, and from those to a result."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TextIO, TypeAlias

import pyscipopt
from pyscipopt import SCIP_STAGE

from scip_gtri.arguments import Extras, check_kinds, check_source, echo_to
from scip_gtri.arrays import Floats
from scip_gtri.display import Display, messages_to, summary_lines
from scip_gtri.errors import InputError
from scip_gtri.formats.settings import Settings
from scip_gtri.formats.solution import read_solution
from scip_gtri.installation import install, new_session
from scip_gtri.messages import warn
from scip_gtri.problem.points import by_name
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.watch import Watch
from scip_gtri.reading import as_model, load
from scip_gtri.result import Progress, Result, Status
from scip_gtri.scip.extraction import extract
from scip_gtri.scip.host import Host
from scip_gtri.scip.variables import as_solution
from scip_gtri.searches import Searches
from scip_gtri.solving.outcome import result_of
from scip_gtri.solving.overrun import Overrun
from scip_gtri.solving.run import Hooks
from scip_gtri.solving.session import Session
from scip_gtri.solving.verdict import ENDED, Outcome, Point, judged
from scip_gtri.solving.verification import verify

if TYPE_CHECKING:
    from scip_gtri.parallel.keeper import Keeper
    from scip_gtri.proof.writer import Writer

File: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = File | pyscipopt.Model | Problem
Start: TypeAlias = str | os.PathLike[str] | Mapping[str, float]

_LARGE = 1000
"""Variables, or fives of terms."""


def _load_keeper() -> type[Keeper]:
    from scip_gtri.parallel.keeper import Keeper

    return Keeper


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
    with messages_to(display.echo):
        result = solving.run(start, both)
    display.last_row(result)
    display.echo("\n".join(summary_lines(result)))
    return result


def source_of(source: Source, format: str | None = None) -> Problem | pyscipopt.Model:
    """A model as it is, or a file's problem if that is plain, or else its model with SCIP's log hidden."""
    check_source(source)
    if isinstance(source, pyscipopt.Model):
        return source
    loaded = source if isinstance(source, Problem) else load(source, format)
    if isinstance(loaded, Problem) and loaded.is_plain:
        return loaded
    model = as_model(loaded)
    model.hideOutput()
    return model


def model_of(source: Problem | pyscipopt.Model) -> pyscipopt.Model:
    if not isinstance(source, Problem):
        return source
    model = as_model(source)
    model.hideOutput()
    return model


class Solve:
    """A problem with only linear and quadratic rows gets a model of our own. All others are solved in place."""

    def __init__(
        self, source: Problem | pyscipopt.Model, is_ours: bool = False, extras: Extras | None = None, **options: Any
    ) -> None:
        """A model `is_ours` if no user holds it."""
        self.problem = source if isinstance(source, Problem) and source.is_plain else None
        self.session = new_session() if self.problem else Session.of(model_of(source))
        if self.session.model.getStage() != SCIP_STAGE.PROBLEM:
            self.session.model.freeTransform()
        self.options, self.extras = options, extras or Extras()
        self._keeper: Keeper | None = None
        self._writer: Writer | None = None
        self._searches: Searches | None = None
        self._interrupted = False
        size = len(self.problem.qcqp.coef) / 5 if self.problem else self.session.model.getNVars()
        self._may_overrun = (is_ours or isinstance(source, Problem)) and size > _LARGE and not self.extras.proof
        self._at_rest, self._open = True, 0

    def close(self) -> None:
        """Free our own models now, rather than when Python collects them."""
        for session in self._searches.ours if self._searches and self._at_rest else ():
            session.model.free()

    def interrupt(self) -> None:
        """Stop the solve soon. Safe from another thread."""
        self._interrupted = True
        if self._searches is not None and (run := self._searches.current.active) is not None:
            run.interrupt()

    def run(
        self, start: Start | None = None, progress: Callable[[Progress], None] | None = None, watch: Watch | None = None
    ) -> Result:
        session = self.session
        first = None if start is None else self._start(start if isinstance(start, Mapping) else read_solution(start))
        install(session.model, **self.options)
        self._searches = searches = Searches(session, self.problem, lambda: self._interrupted)
        with ExitStack() as stack:
            if self.extras.proof is not None:
                self._writer = stack.enter_context(closing(_load_writer()(self.extras.proof, self._provable())))
            elif self.extras.need_a_keeper:
                first = self._keep(stack, first, searches)
            searches.hooks = Hooks(
                progress and partial(self._report, progress, searches),
                watch,
                judged=True,
                refuses=True,
                contested=not self._writer,
                plan=None if self._writer is None else self._writer.plan,
                between_nodes=None if self._keeper is None else self._keeper.between_nodes,
                record=self._writer,
            )
            outcome = self._in_time(searches, first) if self._may_overrun else searches.outcome(first)
            if self._keeper is not None:
                outcome = self._keeper.finish(outcome, self._at_rest, searches.was_refuted)
            outcome = judged(outcome, searches.gaps)
            if self._writer is not None:
                self._writer.finish(outcome)
        backend, variables = (
            session.parameters("relaxing/gtri/backend"),
            () if self.problem else session.model.getVars(),
        )
        result = result_of(outcome, self.problem or session.problem, backend, variables)
        if progress is not None:
            still_open = 0 if result.status in ENDED else self._open
            progress(Progress(result.time, result.nodes, still_open, result.bound, result.objective, result.gap))
        return result

    def _provable(self) -> Problem:
        if self.problem is None:
            foreign = extract(self.session.model).foreign
            reason = f"only SCIP can hold its {foreign} constraints" if foreign else "only SCIP reads this format"
            raise InputError(f"no proof can be written: {reason}")
        return self.problem

    def _keep(self, stack: ExitStack, first: Floats | None, searches: Searches) -> Floats | None:
        """Set the keeper up; return the better of the user's start and the checkpoint's."""
        problem, (jobs, scheduler, path, _) = self.problem or extract(self.session.model), self.extras
        model = self.session.model
        self._keeper = _load_keeper()(
            problem,
            model.feastol(),
            path,
            jobs or 0,
            scheduler,
            is_open=self.problem is None and Host(model, []).is_open,
            seconds=searches.time_limit,
            stopped=searches.is_interrupted,
        )
        saved = stack.enter_context(closing(self._keeper)).incumbent
        if saved is not None and len(saved) == problem.qcqp.size:
            saved = self._start(by_name(problem, saved))
        starts = (x for x in (first, saved) if x is not None and len(x) == problem.qcqp.size)
        return min(starts, key=problem.qcqp.objective, default=None)

    def _in_time(self, searches: Searches, first: Floats | None) -> Outcome:
        qcqp = (self.problem or self.session.problem).qcqp
        overrun = Overrun(searches.hooks.progress, None if first is None else Point(first, qcqp.objective(first)))
        searches.hooks = replace(searches.hooks, progress=overrun.progress, found=overrun.found)
        try:
            outcome = overrun.run(partial(searches.outcome, first), self.interrupt, searches.stopped)
        finally:
            self._at_rest = not overrun.abandoned
        status = Status.TIME_LIMIT if searches.seconds > searches.time_limit else Status.INTERRUPTED
        return outcome or overrun.so_far(status, searches.seconds, searches.current.method)

    def _report(self, listener: Callable[[Progress], None], searches: Searches, state: Progress) -> None:
        sense, self._open = (self.problem or self.session.problem).sense, state.open
        bound, incumbent = (None if value is None else sense * value + 0.0 for value in (state.bound, state.incumbent))
        listener(replace(state, time=state.time + searches.seconds_before, bound=bound, incumbent=incumbent))

    def _start(self, values: Mapping[str, float]) -> Floats | None:
        """Give a model in place its starting solution; return that of a problem."""
        model = self.session.model
        verdict = verify(self.problem or model, values, model.feastol(), complete=True)
        if not verdict.feasible:
            warn(f"the starting solution is not used, because it violates {verdict.worst}")
            return None
        if self.problem is None:
            model.addSol(as_solution(model, verdict.x))
        return verdict.x
