"""Solving a plan's problem in SCIP models of our own, a turn at a time, and part by part if it falls apart."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyscipopt

from scip_gtri.arrays import Floats, Mask
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Context
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.problem.watch import Watch
from scip_gtri.result import Progress, Status
from scip_gtri.scip.building import build
from scip_gtri.scip.host import Host
from scip_gtri.solving.outcome import status_of
from scip_gtri.solving.plan import Plan, Planner, parts_of
from scip_gtri.solving.run import Hooks, Run
from scip_gtri.solving.session import Session, planner_for
from scip_gtri.solving.setups import absolute_gap
from scip_gtri.solving.subject import Subject
from scip_gtri.solving.verdict import ENDED

NewSession = Callable[[], Session]
"""Gives an empty, quiet model with our plugins installed."""

_UNLIMITED = {
    **{f"limits/{name}": -1 for name in ("nodes", "totalnodes", "stallnodes", "solutions", "bestsol", "restarts")},
    **dict.fromkeys(("limits/primal", "limits/dual"), 1e99),
    **dict.fromkeys(("visual/vbcfilename", "visual/bakfilename"), "-"),
    "misc/catchctrlc": False,
}
_TRIAL_ITERATIONS = 600
_FIRST_TURN = 1e5


def prepare(session: Session, planner: Planner, plan: Plan, hooks: Hooks, parent: Run | None = None) -> Run:
    """Fill an empty model with as little as the plan needs."""
    bare, model = plan.alone or plan.apart, session.model
    rewritten = bare or plan.chain.moves
    problem = plan.chain.problem if rewritten else planner.subject.qcqp
    if bare:
        host = Host.bare(model, problem)
    else:
        names = [f"x{i}" for i in range(problem.size)], [f"c{i}" for i in range(1, problem.function_count)]
        built = build(model, Problem(problem, *names))
        host = Host(model, built.variables, built.objective, ours=True)
    session.prepared = Run(host, session.parameters, planner, plan, hooks, rewritten, parent)
    planner.rebind(session.parameters, session.scip.stopped, session.prepared.loading)
    return session.prepared


def _part(problem: Qcqp, variables: Mask, first: bool) -> Qcqp:
    """In these variables alone. The first part gets the offset, and the rows without terms."""
    rows = problem.functions_with(variables) | (first & (np.diff(problem.start) == 0))
    part, number = problem.select(rows), np.append(np.cumsum(variables) - 1, ONE)
    terms = variables[part.left]
    part = part.with_terms(part.owner[terms], number[part.left[terms]], number[part.right[terms]], part.coef[terms])
    box, integer, joined = Box(*np.array(part.box)[:, variables]), part.integer[variables], part.joined[variables]
    return replace(part, box=box, integer=integer, joined=joined, offset=problem.offset * first)


@dataclass
class _Part:
    session: Session
    run: Run
    variables: Mask
    status: Status | None = None
    """How its last turn ended."""

    @property
    def lower(self) -> float:
        if self.status in (None, Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED):
            return -np.inf
        return self.run.lower_bound

    @property
    def upper(self) -> float:
        return np.inf if self.status is None else self.run.host.upper_bound * self.run.unit

    def is_done(self, allowed: float) -> bool:
        if self.status == Status.OPTIMAL and self.run.host.is_solving:  # at a gap that may since have shrunk
            return bool(
                self.upper - self.lower <= 1.01 * max(allowed, self.run.parameters("limits/absgap") * self.run.unit)
                or not allowed
            )
        return self.status in ENDED


class Apart:
    """Values that leave here are those of the owner's original objective."""

    def __init__(self, owner: Run, plan: Plan, new_session: NewSession) -> None:
        self.owner, self.plan, self.new_session = owner, plan, new_session
        self.work = 0.0
        self._reported = 0
        self.chain = plan.chain if plan.method == "auto" else Chain(owner.subject.qcqp)
        """From the owner's original problem to the one whose parts the runs have as theirs."""
        if plan.method == "auto":
            masks = parts_of(self.chain.problem)
            self.parts = [self._start_part(mask, k == 0, 1 / len(masks)) for k, mask in enumerate(masks)]
        else:
            self.parts = [self._start_whole(plan)]

    def _session(self, changes: Mapping[str, object]) -> Session:
        session = self.new_session()
        session.parameters.inherit(self.owner.parameters, {**_UNLIMITED, **changes})
        return session

    def _start_whole(self, plan: Plan) -> _Part:
        owner, users, contested = self.owner, self.owner.parameters.users_value, plan.apart
        unit = plan.chain.unit if plan.alone or plan.apart or plan.chain.moves else 1.0
        changes = {"limits/gap": 0.99 * users("limits/gap"), "limits/absgap": 0.99 * owner.limits.absolute / unit}
        if plan.apart:
            plan = replace(plan, apart=False, alone=plan.relaxes and owner.planner.stands_alone(plan.chain.problem))
        elif not owner.plan.apart:  # a method on trial must not spend long on its root
            changes["relaxing/gtri/rootiterations"] = min(users("relaxing/gtri/rootiterations"), _TRIAL_ITERATIONS)
        session, hooks = self._session(changes), replace(owner.hooks, contested=contested, judged=True)
        hooks = replace(hooks, progress=self._relay) if hooks.progress else hooks
        return _Part(
            session, prepare(session, copy(owner.planner), plan, hooks, owner), np.ones(owner.subject.qcqp.size, bool)
        )

    def _start_part(self, variables: Mask, first: bool, share: float) -> _Part:
        """It gets this share of the absolute gap."""
        owner, session = self.owner, self._session({"limits/gap": 0.0, "limits/absgap": 0.0})
        problem, watch = _part(self.chain.problem, variables, first), owner.watch()
        context = Context(stopped=owner.host.scip.stopped, loading=owner.loading)
        planner = planner_for(Subject(problem), session.parameters, context)
        if owner.hooks.between_nodes is not None:
            owner.say("Independent parts are solved on one core, and a checkpoint keeps their solution and bound only.")
        hooks = Hooks(watch=watch and Watch(problem, watch.point[variables], watch.slack), judged=True)
        run = prepare(session, planner, plan := planner.first("auto"), hooks, owner)
        if plan.alone:
            session.parameters.apply({"limits/absgap": share * absolute_gap(plan) / run.unit})
        return _Part(session, run, variables)

    def close(self) -> None:
        for part in self.parts:
            part.session.model.free()

    def _relay(self, state: Progress) -> None:
        owner = self.owner
        assert owner.hooks.progress is not None
        bound = max(owner.lower_bound, -np.inf if state.bound is None else state.bound)
        best = min(owner.host.upper_bound * owner.unit, np.inf if state.incumbent is None else state.incumbent)
        nodes = owner.nodes + state.nodes - self._reported
        owner.hooks.progress(Progress.of(owner.host.model.getSolvingTime(), nodes, state.open, bound, best))

    @property
    def method(self) -> str:
        return max(self.parts, key=lambda part: part.run.work).run.method

    @property
    def is_certified(self) -> bool:
        return all(part.run.plan.alone for part in self.parts)

    @property
    def root_bound(self) -> float:
        return sum(part.run.first_bound if part.status else -np.inf for part in self.parts) * self.chain.unit

    @property
    def lower_bound(self) -> float:
        bounds = [part.lower for part in self.parts]
        return np.inf if np.inf in bounds else max(sum(bounds) * self.chain.unit, self.chain.floor)

    @property
    def unrounded_bound(self) -> float:
        """Unlike `lower_bound`, it shows progress between two whole values."""
        return sum(part.run.own_bound if part.status else -np.inf for part in self.parts) * self.chain.unit

    @property
    def _allowed(self) -> float:
        """The gap that each of several parts may keep."""
        total, parameter = abs(sum(part.upper for part in self.parts)), self.owner.parameters
        if len(self.parts) == 1 or not np.isfinite(total):
            return 0.0
        return float(0.9 * max(total * parameter("limits/gap"), parameter("limits/absgap")) / len(self.parts))

    @property
    def status(self) -> Status | None:
        """How it has ended, if it has."""
        statuses = [part.status for part in self.parts]
        if Status.INFEASIBLE in statuses:
            return Status.INFEASIBLE
        if not all(part.is_done(self._allowed) for part in self.parts):
            return None
        doubts = (Status.INACCURATE, Status.INFEASIBLE_OR_UNBOUNDED, Status.UNBOUNDED)
        return next((status for status in doubts if status in statuses), Status.OPTIMAL)

    def point(self) -> Floats | None:
        """The best point, in the owner's original variables."""
        x = np.zeros(self.chain.problem.size)
        for part in self.parts:
            if part.status is None or (best := part.run.incumbent(thorough=part.status in ENDED)) is None:
                return None
            x[part.variables] = best.x
        return self.chain.restore(x)

    def take_turn(self, budget: float, seconds: float, nodes: int, start: Floats | None) -> None:
        """Work on the part with the widest gap, within the limits; -1 nodes are none."""
        allowed = self._allowed
        part = max(
            (part for part in self.parts if not part.is_done(allowed)),
            key=lambda part: (part.upper - part.lower if part.upper > part.lower else 0.0, -part.run.work),
        )
        run, model, session = part.run, part.session.model, part.session
        if start is not None and (part.status is None or run.host.is_solving):
            run.offer_original(self.chain.forward(start)[part.variables])
        if allowed:
            session.parameters.borrow("limits/absgap", allowed / run.unit, insist=True)
        done, before = (0, 0.0) if part.status is None else (run.nodes, run.work)
        self._reported = done
        model.setParam("limits/time", min(model.getSolvingTime() + seconds, model.infinity()))
        model.setParam("limits/totalnodes", -1 if nodes < 0 else done + nodes)
        run.pause_at = before + (budget if len(self.parts) == 1 else min(budget, max(before, _FIRST_TURN)))
        self.owner.aside, run.ending = run, None
        try:
            session.optimize(partial(pyscipopt.Model.optimizeNogil, model))
            part.status = run.ending or status_of(model)
        except Exception as error:
            if "error in LP solver" not in str(error):
                raise
            part.status, run.unresolved = Status.INACCURATE, -np.inf
        finally:
            self.owner.aside = None
        if part.status == Status.UNBOUNDED and run.ending is None:
            part.status = Status.INFEASIBLE_OR_UNBOUNDED  # until a ray is confirmed
        if part.status == Status.INFEASIBLE and run.unresolved < np.inf:
            part.status = Status.INACCURATE
        self.owner.nodes_aside += run.nodes - done
        self.work += max(run.work - before, 1000.0)
