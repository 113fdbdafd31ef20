"""Solving a file or a model in one call: from the source to a run, and from its verdict to one that stands."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TextIO, TypeAlias

import numpy as np
import pyscipopt
from pyscipopt import SCIP_STAGE

from scip_gtri.arguments import Extras, check_kinds, check_source, echo_to
from scip_gtri.arrays import Floats
from scip_gtri.display import Display, messages_to, summary_lines
from scip_gtri.errors import InputError
from scip_gtri.formats.settings import Settings
from scip_gtri.formats.solution import read_solution
from scip_gtri.installation import install, new_session
from scip_gtri.loading import Stopwatch
from scip_gtri.messages import warn
from scip_gtri.presolve.step import Context
from scip_gtri.problem.points import by_name
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.watch import Watch
from scip_gtri.reading import as_model, load
from scip_gtri.result import Progress, Result, Status
from scip_gtri.scip.extraction import extract
from scip_gtri.scip.variables import as_solution
from scip_gtri.solving.apart import prepare
from scip_gtri.solving.outcome import Outcome, outcome_of, result_of
from scip_gtri.solving.overrun import Overrun
from scip_gtri.solving.plan import Plan, Planner
from scip_gtri.solving.run import Hooks, Point
from scip_gtri.solving.session import Session, first_plan, planner_for
from scip_gtri.solving.subject import Subject
from scip_gtri.solving.verification import verify

if TYPE_CHECKING:
    from scip_gtri.parallel.keeper import Keeper
    from scip_gtri.proof.writer import Writer

File: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = File | pyscipopt.Model | Problem
Start: TypeAlias = str | os.PathLike[str] | Mapping[str, float]

_LARGE = 1000
"""Variables, or fives of terms."""
_SECOND_OPINION = 1e6
"""The work for which the SDP looks for a point of a model that SCIP has called infeasible."""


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
        self._current, self._interrupted = self.session, False
        self._ours: list[Session] = []
        size = len(self.problem.qcqp.coef) / 5 if self.problem else self.session.model.getNVars()
        self._may_overrun = (is_ours or isinstance(source, Problem)) and size > _LARGE and not self.extras.proof
        self._at_rest = True
        self._planning: Stopwatch | None = None
        self._spent = 0.0
        """Seconds of solving that the current model's clock has not seen."""

    def close(self) -> None:
        """Free our own models now, rather than when Python collects them."""
        for session in self._ours if self._at_rest else ():
            session.model.free()

    def interrupt(self) -> None:
        """Stop the solve soon. Safe from another thread."""
        self._interrupted = True
        if (run := self._current.active) is not None:
            run.interrupt()

    def run(
        self, start: Start | None = None, progress: Callable[[Progress], None] | None = None, watch: Watch | None = None
    ) -> Result:
        session = self.session
        first = None if start is None else self._start(start if isinstance(start, Mapping) else read_solution(start))
        install(session.model, **self.options)
        self._limit = session.parameters("limits/time")
        listener = progress and partial(self._report, progress)
        with ExitStack() as stack:
            if self.extras.proof is not None:
                self._writer = stack.enter_context(closing(_load_writer()(self.extras.proof, self._provable())))
            elif self.extras.need_a_keeper:
                first = self._keep(stack, first)
            between_nodes = None if self._keeper is None else self._keeper.between_nodes
            self._hooks = Hooks(
                listener,
                watch,
                refuses=True,
                between_nodes=between_nodes,
                record=self._writer,
                contested=not self._writer,
            )
            outcome = self._in_time(first) if self._may_overrun else self._outcome(first)
            if self._keeper is not None:
                outcome = self._keeper.finish(outcome, self._at_rest)
            if self._writer is not None:
                self._writer.finish(outcome)
        backend, variables = (
            session.parameters("relaxing/gtri/backend"),
            () if self.problem else session.model.getVars(),
        )
        return result_of(outcome, self.problem or session.problem, backend, variables)

    def _provable(self) -> Problem:
        if self.problem is None:
            foreign = extract(self.session.model).foreign
            reason = f"only SCIP can hold its {foreign} constraints" if foreign else "only SCIP reads this format"
            raise InputError(f"no proof can be written: {reason}")
        return self.problem

    def _keep(self, stack: ExitStack, first: Floats | None) -> Floats | None:
        """Set the keeper up; return the better of the user's start and the checkpoint's."""
        problem, (jobs, scheduler, path, _) = self.problem or extract(self.session.model), self.extras
        self._keeper = _load_keeper()(problem, self.session.model.feastol(), path, jobs or 0, scheduler)
        saved = stack.enter_context(closing(self._keeper)).incumbent
        if saved is not None and len(saved) == problem.qcqp.size:
            saved = self._start(by_name(problem, saved))
        starts = (x for x in (first, saved) if x is not None and len(x) == problem.qcqp.size)
        return min(starts, key=problem.qcqp.objective, default=None)

    def _outcome(self, first: Floats | None) -> Outcome:
        self.session.hooks = self._hooks
        try:
            if self.problem is not None:
                self._plan(self.problem, first)
            outcome = self._first_opinion() if self._writer else self._confirmed(self._first_opinion())
        except KeyboardInterrupt:
            if self._current.active is None:
                raise
            outcome = replace(outcome_of(self._current.active), status=Status.INTERRUPTED, gap=None)
        finally:
            self.session.hooks = Hooks()
        cut_short = self._interrupted and outcome.status == Status.TIME_LIMIT
        return replace(
            outcome, time=outcome.time + self._spent, status=Status.INTERRUPTED if cut_short else outcome.status
        )

    @property
    def _seconds(self) -> float:
        """Safe from another thread."""
        return self._planning.seconds if self._planning else self._spent + self._current.scip.seconds

    def _in_time(self, first: Floats | None) -> Outcome:
        qcqp = (self.problem or self.session.problem).qcqp
        overrun = Overrun(self._hooks.progress, None if first is None else Point(first, qcqp.objective(first)))
        self._hooks = replace(self._hooks, progress=overrun.progress, found=overrun.found)
        try:
            outcome = overrun.run(
                partial(self._outcome, first), self.interrupt, lambda: self._interrupted or self._seconds > self._limit
            )
        finally:
            self._at_rest = not overrun.abandoned
        status = Status.TIME_LIMIT if self._seconds > self._limit else Status.INTERRUPTED
        return outcome or overrun.so_far(status, self._seconds, self._current.method)

    def _report(self, listener: Callable[[Progress], None], state: Progress) -> None:
        sense = (self.problem or self.session.problem).sense
        bound, incumbent = (None if value is None else sense * value + 0.0 for value in (state.bound, state.incumbent))
        listener(replace(state, time=state.time + self._spent, bound=bound, incumbent=incumbent))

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

    def _plan(self, problem: Problem, start: Floats | None) -> None:
        clock, parameters = Stopwatch(), self.session.parameters
        self._planning = clock
        context = Context(stopped=lambda: self._interrupted or clock.seconds > self._limit, loading=clock.paused)
        planner = planner_for(Subject.of(problem, parameters("numerics/feastol")), parameters, context)
        plan = first_plan(planner, self._hooks) if self._writer is None else self._writer.plan(planner)
        self._prepare(self.session, planner, plan, start)

    def _prepare(self, session: Session, planner: Planner, plan: Plan, start: Floats | None) -> None:
        self._current = session
        self._ours.append(session)
        run = prepare(session, planner, plan, self._hooks)
        if self._planning is not None:
            self._spent, self._planning = self._planning.seconds, None
        session.parameters.apply({"limits/time": max(self._limit - self._spent, 0.0)})
        if absolute := session.parameters("limits/absgap"):
            session.parameters.apply({"limits/absgap": absolute / run.unit})
        if start is not None:
            run.offer_original(start)

    def _optimize(self, session: Session) -> Outcome:
        try:
            if self._interrupted:  # before SCIP had started
                session.parameters.apply({"limits/time": 0.0})
            session.optimize(partial(pyscipopt.Model.optimizeNogil, session.model))
        except Exception as error:
            if "error in LP solver" not in str(error):
                raise
            run = session.run
            run.say("SCIP's LP solver failed.")
            return Outcome(
                Status.INACCURATE, run.incumbent(), -np.inf, -np.inf, 0, session.model.getSolvingTime(), run.method
            )
        return outcome_of(session.run)

    def _first_opinion(self) -> Outcome:
        outcome = self._optimize(self.session)
        if outcome.status != Status.INACCURATE or outcome.nodes or self.session.run.subject.is_whole:
            return outcome
        # Only SCIP can express this model, so it starts again without our cuts and bounds.
        model, parameters = self.session.model, self.session.parameters
        self._spent += outcome.time
        model.freeTransform()
        parameters.borrow("limits/time", max(self._limit - self._spent, 0.0), insist=True)
        self._hooks = self.session.hooks = replace(self._hooks, method="scip")
        return self._optimize(self.session)

    def _confirmed(self, outcome: Outcome) -> Outcome:
        """Have a doubtful verdict looked at by the other kind of method."""
        run = self.session.run
        if outcome.status == Status.INFEASIBLE_OR_UNBOUNDED:
            return self._feasible_or_not(outcome)
        infeasible = outcome.status == Status.INFEASIBLE and not outcome.certified
        if not (infeasible or outcome.status == Status.INACCURATE) or not run.subject.is_whole or self._interrupted:
            return outcome
        plan = run.planner.second_opinion(outcome.method, outcome.certified)
        if plan is None or (infeasible and not plan.alone) or run.host.added_constraints():
            return outcome
        self._spent += outcome.time
        session = new_session()
        session.parameters.inherit(
            run.parameters, {"limits/absgap": run.parameters.users_value("limits/absgap") * run.unit}
        )
        self._hooks = replace(self._hooks, contested=False, between_nodes=None)
        self._prepare(session, run.planner, plan, None if outcome.point is None else outcome.point.x)
        assert session.prepared is not None
        if outcome.point is None and np.isfinite(limit := run.host.objective_limit * run.unit):
            session.model.setObjlimit(limit / session.prepared.unit)
        session.prepared.pause_at = _SECOND_OPINION if infeasible else np.inf
        second = self._optimize(session)
        if infeasible and second.point is not None and second.status == Status.INTERRUPTED and not self._interrupted:
            session.run.pause_at = np.inf
            second = self._optimize(session)
        if infeasible and second.point is None and second.status != Status.UNBOUNDED:
            return replace(outcome, time=second.time)
        if second.status == Status.INFEASIBLE and outcome.point is not None:
            return replace(outcome, time=second.time)
        return replace(second, nodes=outcome.nodes + second.nodes)

    def _feasible_or_not(self, outcome: Outcome) -> Outcome:
        """SCIP has found a ray of improvement, so the model is unbounded if it has any solution."""
        self._spent += outcome.time
        source = self.problem and model_of(self.problem)
        copy = source or pyscipopt.Model(sourceModel=self.session.model, origcopy=True)
        copy.hideOutput()
        copy.setObjective(pyscipopt.Expr())
        other = Solve(
            copy,
            settings={"gtri/method": "scip", "misc/catchctrlc": self.session.parameters("misc/catchctrlc")},
            time_limit=max(self._limit - self._spent, 0.0),
        )
        self._current = other.session
        result = other.run()
        status = Status.UNBOUNDED if result.solution is not None else outcome.status
        return replace(
            outcome, status=Status.INFEASIBLE if result.status == Status.INFEASIBLE else status, time=result.time
        )
