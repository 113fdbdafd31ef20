"""Solving a file or a model in one call: from the source to a run, and from its verdict to one that stands."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from copy import copy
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
from scip_gtri.loading import Stopwatch, current_loading, loading_in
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
from scip_gtri.solving.challenge import refutation, warn_of_refutation
from scip_gtri.solving.outcome import outcome_of, result_of
from scip_gtri.solving.overrun import Overrun
from scip_gtri.solving.plan import Plan, Planner
from scip_gtri.solving.remedies import after_open_gap, after_refutation
from scip_gtri.solving.run import Hooks
from scip_gtri.solving.session import Session, first_plan, planner_for
from scip_gtri.solving.subject import Subject
from scip_gtri.solving.verdict import GapLimits, Outcome, Point, judged
from scip_gtri.solving.verification import verify

if TYPE_CHECKING:
    from scip_gtri.parallel.keeper import Keeper
    from scip_gtri.proof.writer import Writer

File: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = File | pyscipopt.Model | Problem
Start: TypeAlias = str | os.PathLike[str] | Mapping[str, float]

_LARGE = 1000
"""Variables, or fives of terms."""
_ENDED = Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.INACCURATE
_SECOND_OPINION = 1e6
"""The work for which the SDP looks for a point of a model that SCIP has called infeasible."""
_NARROWER_GAPS = 0.7, 0.2, 0.0
"""Shares of the gap with which a search is resumed, if it has met SCIP's limit and not ours."""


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
        self._at_rest, self._open = True, 0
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
        self._node_limits = {name: session.parameters(name) for name in ("limits/nodes", "limits/totalnodes")}
        self._gaps = GapLimits(session.parameters("limits/gap"), session.parameters("limits/absgap"))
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
                judged=True,
                refuses=True,
                between_nodes=between_nodes,
                record=self._writer,
                contested=not self._writer,
            )
            outcome = self._in_time(first) if self._may_overrun else self._outcome(first)
            if self._keeper is not None:
                outcome = self._keeper.finish(outcome, self._at_rest)
            outcome = judged(outcome, self._gaps)
            if self._writer is not None:
                self._writer.finish(outcome)
        backend, variables = (
            session.parameters("relaxing/gtri/backend"),
            () if self.problem else session.model.getVars(),
        )
        result = result_of(outcome, self.problem or session.problem, backend, variables)
        if progress is not None:
            still_open = 0 if result.status in _ENDED else self._open
            progress(Progress(result.time, result.nodes, still_open, result.bound, result.objective, result.gap))
        return result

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
            outcome = self._optimize(self.session)
            outcome = outcome if self._writer else self._confirmed(outcome)
        except KeyboardInterrupt:
            if self._current.active is None:
                raise
            outcome = replace(outcome_of(self._current.active), status=Status.INTERRUPTED, gap=None)
        finally:
            self.session.hooks = Hooks()
        cut_short = self._interrupted and outcome.status == Status.TIME_LIMIT
        return replace(outcome, time=self._seconds, status=Status.INTERRUPTED if cut_short else outcome.status)

    @property
    def _seconds(self) -> float:
        """Safe from another thread."""
        return self._planning.seconds if self._planning else self._spent + self._current.scip.seconds

    def _in_time(self, first: Floats | None) -> Outcome:
        qcqp = (self.problem or self.session.problem).qcqp
        overrun = Overrun(self._hooks.progress, None if first is None else Point(first, qcqp.objective(first)))
        self._hooks = replace(self._hooks, progress=overrun.progress, found=overrun.found)
        try:
            outcome = overrun.run(partial(self._outcome, first), self.interrupt, self._stopped)
        finally:
            self._at_rest = not overrun.abandoned
        status = Status.TIME_LIMIT if self._seconds > self._limit else Status.INTERRUPTED
        return outcome or overrun.so_far(status, self._seconds, self._current.method)

    def _report(self, listener: Callable[[Progress], None], state: Progress) -> None:
        sense, self._open = (self.problem or self.session.problem).sense, state.open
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
        if self._gaps.absolute:
            session.parameters.apply({"limits/absgap": self._gaps.absolute / run.unit})
        if start is not None:
            run.offer_original(start)

    def _stopped(self) -> bool:
        return self._interrupted or self._seconds > self._limit

    @contextmanager
    def _on_our_clock(self) -> Iterator[None]:
        """For work between two searches, while SCIP's clock stands."""
        before, self._planning = self._seconds, (clock := Stopwatch(self._seconds))
        try:
            with loading_in(clock.paused):
                yield
        finally:
            self._spent, self._planning = self._spent + clock.seconds - before, None

    def _optimize(self, session: Session) -> Outcome:
        """Search until the gap is closed by our rule, or the tree or a limit ends."""
        gaps = iter(_NARROWER_GAPS)
        while True:
            failed = False
            try:
                if self._interrupted:  # before SCIP had started
                    session.parameters.apply({"limits/time": 0.0})
                session.optimize(partial(pyscipopt.Model.optimizeNogil, session.model))
            except Exception as error:
                if not (failed := "error in LP solver" in str(error)):
                    raise
                session.run.say("SCIP's LP solver failed.")
            with self._on_our_clock():
                outcome = outcome_of(run := session.run, self._stopped, failed)
            # Resumed from its root, SCIP's symmetry handling can lose the optimum.
            may_resume = not (failed or run.ending) and (run.plan.alone or session.model.getNNodes() > 1)
            if outcome.status != Status.INACCURATE or not may_resume or session.model.getStatus() != "gaplimit":
                return outcome
            if (share := next(gaps, None)) is None:
                return outcome
            for name in ("limits/gap", "limits/absgap"):
                session.parameters.borrow(name, share * session.parameters(name), insist=True)

    def _confirmed(self, outcome: Outcome) -> Outcome:
        """Challenge the verdict, and go on by other means until one stands."""
        run, remedies = self.session.run, None
        planner, plan, limit = run.planner, run.plan, run.host.objective_limit * run.unit
        if run.host.added_constraints():  # a new search would not know them
            return outcome
        if outcome.status == Status.INFEASIBLE and not outcome.certified and run.subject.is_whole:
            outcome = self._second_opinion(outcome, planner, planner.second_opinion(plan), limit)
        while True:
            if outcome.status == Status.INFEASIBLE_OR_UNBOUNDED:
                outcome = self._feasible_or_not(outcome)
            if outcome.status in (Status.OPTIMAL, Status.INFEASIBLE):
                with self._on_our_clock():
                    point = refutation(self.session.run, outcome.point, min(outcome.bound, limit), self._seconds)
                if point is not None:
                    warn_of_refutation(self.session.run)
                    outcome = replace(outcome, status=Status.INACCURATE, point=point, bound=-np.inf, root_bound=-np.inf)
                    remedies = remedies or after_refutation(planner)
            if outcome.status != Status.INACCURATE:
                return outcome
            if self._stopped():
                return replace(outcome, status=Status.TIME_LIMIT)
            remedies = remedies or after_open_gap(planner, plan, outcome.certified, outcome.value, self._gaps)
            with self._on_our_clock():
                planner.rebind(self.session.parameters.users_value, self._stopped, current_loading.get())
                remedy = next(remedies, None)
            if remedy is None:
                return outcome
            outcome = self._merged(outcome, self._optimize(self._again(planner, remedy, outcome, limit)))

    def _again(self, planner: Planner, plan: Plan, outcome: Outcome, limit: float) -> Session:
        """A model that is ready for another search. `limit` is the user's on the objective."""
        first, self._spent = self.session, self._seconds
        nodes = {name: max(most - outcome.nodes, 0) for name, most in self._node_limits.items() if most >= 0}
        self._hooks = replace(self._hooks, contested=False, between_nodes=None)
        if not planner.subject.is_whole:  # only the user's model can express it
            first.model.freeTransform()
            self._spent -= first.scip.seconds
            for name, value in {"limits/time": max(self._limit - self._spent, 0.0), **nodes}.items():
                first.parameters.borrow(name, value, insist=True)
            first.hooks = replace(self._hooks, plan=lambda _: plan)
            return first
        session = new_session()
        session.parameters.inherit(first.parameters, {"limits/absgap": self._gaps.absolute, **nodes})
        self._prepare(session, copy(planner), plan, None if outcome.point is None else outcome.point.x)
        assert session.prepared is not None
        if outcome.point is None and np.isfinite(limit):
            session.model.setObjlimit(limit / session.prepared.unit)
        return session

    def _merged(self, first: Outcome, second: Outcome) -> Outcome:
        """What two searches have shown together. A bound that a solution belies does not count."""
        second = replace(second, nodes=first.nodes + second.nodes)
        if second.status == Status.UNBOUNDED or (second.point is None and first.point is None):
            return second
        point = first.point if first.value < second.value else second.point
        value = min(first.value, second.value)
        valid = [one for one in (second, first) if one.bound <= value + self._gaps.allowed(value)]
        best = max(valid, key=lambda one: one.bound, default=replace(second, bound=-np.inf))
        status = Status.INACCURATE if second.status in (*_ENDED, Status.INFEASIBLE_OR_UNBOUNDED) else second.status
        return judged(replace(best, status=status, point=point, nodes=second.nodes), self._gaps)

    def _second_opinion(self, outcome: Outcome, planner: Planner, plan: Plan | None, limit: float) -> Outcome:
        """On SCIP's "infeasible", which stands unless another plan soon finds a point."""
        if plan is None or self._stopped():
            return outcome
        session = self._again(planner, plan, outcome, limit)
        assert session.prepared is not None
        session.prepared.pause_at = _SECOND_OPINION
        second = self._optimize(session)
        if second.point is not None and second.status == Status.INTERRUPTED and not self._interrupted:
            session.run.pause_at = np.inf
            second = self._optimize(session)
        if second.point is None and second.status != Status.UNBOUNDED:
            return outcome
        return replace(second, nodes=outcome.nodes + second.nodes)

    def _feasible_or_not(self, outcome: Outcome) -> Outcome:
        """SCIP has found a ray of improvement, which counts only from a solution."""
        subject, self._spent = self.session.run.subject, self._seconds
        source = self.problem and model_of(self.problem)
        model = source or pyscipopt.Model(sourceModel=self.session.model, origcopy=True)
        model.hideOutput()
        model.setObjective(pyscipopt.Expr())
        other = Solve(
            model,
            settings={"gtri/method": "scip", "misc/catchctrlc": self.session.parameters("misc/catchctrlc")},
            time_limit=max(self._limit - self._spent, 0.0),
        )
        self._current = other.session
        if (result := other.run()).solution is None:
            return (
                replace(outcome, status=Status.INFEASIBLE, bound=np.inf) if result.status == "infeasible" else outcome
            )
        if not subject.is_whole:
            return replace(outcome, status=Status.UNBOUNDED)
        with self._on_our_clock():
            x = subject.checked(self._point(result.solution), repair=True)
            if x is not None and subject.is_unbounded_from(x, stopped=self._stopped):
                return replace(outcome, status=Status.UNBOUNDED)
        return replace(outcome, status=Status.INACCURATE, point=None if x is None else Point(x, subject.value(x)))

    def _point(self, values: Mapping[str, float]) -> Floats:
        return verify(self.problem or self.session.model, values, complete=True).x
