"""Choosing by evidence: a method that is slow to finish gets a rival, and the one that will end first gets most work.

The rival runs in a model of its own and keeps its tree between turns, so no change of lead loses
anything. Its solutions and its bound pass to the host, which ends when its gap is closed.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.result import Status
from scip_gtri.solving.apart import Apart, NewSession
from scip_gtri.solving.challenge import refutation, warn_of_refutation
from scip_gtri.solving.plan import Plan
from scip_gtri.solving.remedies import after_open_gap, after_refutation
from scip_gtri.solving.session import Session
from scip_gtri.solving.verdict import Outcome
from scip_gtri.tolerances import ABSOLUTE_GAP

_LEAST_TURN = 2e5
_RIVALS_SHARE = 0.02, 0.3, 10.0
"""A rival's work as a multiple of the host's: the least, when both are level, and the most."""
_MOST_AGAINST_LP = 1.5
"""An LP's bound can lie flat for long and then leap, so SCIP always keeps a good part."""


class _Record:
    """A method's bound after each of its turns."""

    def __init__(self) -> None:
        self.work, self.bound = 0.0, -np.inf
        self._earlier: list[tuple[float, float]] = []

    def note(self, work: float, bound: float) -> None:
        if np.isfinite(self.bound) and (not self._earlier or self.work > 1.1 * self._earlier[-1][0]):
            self._earlier.append((self.work, self.bound))
        self.work, self.bound = work, bound

    def work_left(self, target: float) -> float | None:
        """To reach the target at the pace of its recent work; None until it has a pace."""
        work, bound = next((entry for entry in reversed(self._earlier) if 1.4 * entry[0] <= self.work), (None, 0.0))
        if work is None:
            return None
        return (self.work - work) * (target - self.bound) / (self.bound - bound) if self.bound > bound else np.inf


class Contest:
    def __init__(self, session: Session, new_session: NewSession) -> None:
        self.session, self.run, self.new_session = session, session.run, new_session
        self.rival: Apart | None = None
        self._due = 0.0 if self.run.plan.apart else self.run.plan.patience
        self._over = not self.run.hooks.contested and not self.run.plan.apart
        self._own, self._other = _Record(), _Record()
        self.challenges = not self.run.hooks.judged
        """Whether the verdict is still to be challenged from here."""
        self._remedies: Iterator[Plan] | None = None

    def close(self) -> None:
        if self.rival is not None:
            self.rival.close()
        self.rival = None

    def check_in(self) -> None:
        """To be called often."""
        run = self.run
        run.offer_mended()
        if run.pause_at < np.inf and run.work >= run.pause_at:
            run.host.scip.interrupt()
            return
        if run.hooks.between_nodes is not None:
            run.hooks.between_nodes(run)
        if run.nodes_aside and (run.nodes_left == 0 or run.host.scip.stopped()):
            self._hand_over()
        if (known := max(run.bound_aside, run.floor)) > -np.inf and known / run.unit >= run.target():
            self._hand_over()
        elif run.method != run.plan.method and not run.plan.apart and run.own_bound > run.bound_aside:
            run.method, run.root_bound = run.plan.method, None
        if not self._over and self._due < np.inf and run.work > 1.1 * self._own.work:
            self._own.note(run.work, run.own_bound)
        if self._over or not (run.work >= self._due or (run.stalled and self.rival is None)):
            return
        if self.rival is None:
            self._enter()
        while self.rival is not None and not self._over and not run.host.scip.stopped() and run.nodes_left:
            self._turn(self.rival)
            if run.hooks.between_nodes is not None and len(self.rival.parts) > 1:
                run.hooks.between_nodes(run)
            if not run.plan.apart and self._hosts_turn():
                return
        if self.rival is not None and (run.host.scip.stopped() or not run.nodes_left):
            self._hand_over()

    def after_node(self) -> None:
        """Where no caller will, challenge a search that is ending in the host's own tree."""
        run, host = self.run, self.run.host
        if not self.challenges or run.plan.apart or (host.model.getNNodesLeft() and host.lower_bound < run.target()):
            return
        if self._is_cut_short or not self._is_refuted(min(host.lower_bound, host.upper_bound) * run.unit):
            return
        # The host's tree is spent, so the model's own optimum can only be handed to it as a solution.
        if self._go_on() and self.rival is not None:
            self._take_turn(self.rival, np.inf)

    @property
    def _is_cut_short(self) -> bool:
        run = self.run
        return run.ending is not None or not run.nodes_left or run.host.scip.seconds >= run.parameters("limits/time")

    def _is_refuted(self, bound: float) -> bool:
        run, self.challenges = self.run, False
        if (point := refutation(run, run.incumbent(), bound, run.host.scip.seconds)) is None:
            return False
        warn_of_refutation(run)
        run.offer_original(point.x)
        run.bound_aside, self._remedies = -np.inf, after_refutation(run.planner)
        return True

    def _go_on(self) -> bool:
        """Replace the rival by the next remedy; return whether there is one."""
        run, rival = self.run, self.rival
        if self._remedies is None and rival is not None:
            so_far = Outcome(Status.INACCURATE, run.incumbent(), run.bound_aside, -np.inf, 0, 0.0, rival.method)
            so_far = replace(so_far, certified=rival.is_certified)
            self._remedies = after_open_gap(run.planner, rival.plan, so_far, run.limits)
        others = (plan for plan in self._remedies or () if not (plan.alone and run.plan.alone))
        if (plan := next(others, None)) is None or not run.subject.is_whole:
            return False
        self.close()
        run.say(str(plan))
        self.rival, self._other, self._over = Apart(run, plan, self.new_session), _Record(), False
        return True

    def _hand_over(self) -> None:
        """Only as the host ends: its nodes would lose their order, and SCIP takes its first node for the root."""
        run = self.run
        run.host.raise_bound(max(run.bound_aside, run.floor) / run.unit)
        run.host.scip.lib.SCIPaddNNodes(
            run.host.scip.pointer, run.nodes_aside - (run.plan.apart and run.nodes_aside > 0)
        )
        run.nodes_aside = 0

    def _enter(self) -> None:
        run, plan = self.run, self.run.plan
        reason = "the SDP's bound no longer improves by branching" if run.stalled else f"{plan.method} has not finished"
        other = plan if plan.apart else run.planner.other(plan, reason)
        if other is not None and (plan.apart or other.alone or not other.relaxes):
            self.rival = Apart(run, other, self.new_session)
            if not plan.apart:
                run.say(f"On trial beside it: {str(other)[0].lower()}{str(other)[1:]}")
            return
        self._over = True
        if other is not None and other.chain is plan.chain and not plan.relaxes:
            self._try_beside_lp(replace(other, reason="its bound on the whole box beats that of the LP's tree"))

    def _try_beside_lp(self, plan: Plan) -> None:
        run = self.run
        node, own, best = self.session.tree.bound_of(run.problem.box), run.host.lower_bound, run.host.upper_bound
        dense = run.planner.is_dense(plan)
        if node is not None and np.isfinite(node.bound) and (dense or best < np.inf):
            run.host.raise_bound(min(node.bound, best))
            # The LP has had a tree by now, so on a dense model an SDP that merely draws level is the better.
            if node.bound > own if best == np.inf else best - node.bound < (1.2 if dense else 0.7) * (best - own):
                run.adopt(plan)

    def _take_turn(self, rival: Apart, budget: float) -> None:
        run = self.run
        seconds, best = max(run.parameters("limits/time") - run.host.model.getSolvingTime(), 0.0), run.incumbent()
        rival.take_turn(budget, seconds, run.nodes_left, None if best is None else best.x)
        if (point := rival.point()) is not None:
            self._check_size(run.subject.value(point))
            run.offer_original(point)

    def _turn(self, rival: Apart) -> None:
        run = self.run
        self._take_turn(rival, np.inf if run.plan.apart else max(_LEAST_TURN, 0.5 * (rival.work or run.work)))
        status = rival.status
        self._other.note(rival.work, rival.unrounded_bound)
        # SCIP's word for "infeasible" stands only where there is no other, and never beside a solution.
        belied = status == Status.INFEASIBLE and run.best is not None
        if status != Status.INFEASIBLE or ((run.plan.apart or rival.is_certified) and not belied):
            run.bound_aside = max(run.bound_aside, rival.lower_bound)
        leads = run.plan.apart or run.bound_aside > run.own_bound
        run.method, run.root_bound = (rival.method, rival.root_bound) if leads else (run.plan.method, None)
        if status == Status.OPTIMAL:
            run.parameters.borrow("limits/absgap", ABSOLUTE_GAP / run.unit)
        closed = run.bound_aside / run.unit >= run.target()
        self._over = closed or status is not None
        if run.plan.apart and not run.hooks.judged and self._over:
            bound = min(run.bound_aside, run.host.upper_bound * run.unit)
            stands = (closed and not (self.challenges and self._is_refuted(bound))) or status == Status.UNBOUNDED
            if not stands and (status != Status.INFEASIBLE_OR_UNBOUNDED or run.best is not None) and self._go_on():
                return
            closed = run.bound_aside / run.unit >= run.target()
        elif run.plan.alone and not closed and status in (Status.OPTIMAL, Status.INACCURATE) and self._go_on():
            return
        if closed or (self._over and run.plan.apart):
            self._hand_over()
        if self._over and run.plan.apart and not closed:
            run.end(Status.INACCURATE if status in (None, Status.OPTIMAL) or belied else status)

    def _check_size(self, value: float) -> None:
        if abs(value / self.run.unit) >= self.run.host.scip.infinity and not self.run.subject.may_be_unbounded:
            raise InputError(
                f"the objective reaches {abs(value):.3g}, which SCIP takes for infinite, so the model cannot hold "
                "its solution; scale the objective down, or solve the model from a file"
            )

    def _hosts_turn(self) -> bool:
        """Share the work by what each method has left to do, and say when the rival is due again."""
        run, own, other = self.run, self._own, self._other
        own.note(run.work, run.own_bound)
        target, highest = run.target() * run.unit, max(own.bound, other.bound)
        if not np.isfinite(target):
            target = highest + abs(highest) + 1
        # Without a pace on both sides, the gaps stand in for the work that is left.
        left = np.inf if run.stalled else own.work_left(target), other.work_left(target)
        mine, its = (target - own.bound) ** 2, (target - other.bound) ** 2
        if left[0] is not None and left[1] is not None and min(left[0], left[1]) < np.inf:
            mine, its = mine**0.5 * left[0], its**0.5 * left[1]
        least, level, most = _RIVALS_SHARE
        least = max(least, run.plan.rivals_share)
        lead = mine / its if 0 < its < np.inf else float(its == 0 or mine == np.inf)
        self._due = other.work / min(max(level * min(lead, 1e6), least), most if run.plan.alone else _MOST_AGAINST_LP)
        return run.work < self._due
