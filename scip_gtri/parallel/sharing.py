"""When a solve with several jobs starts its workers, and hands them the boxes of its leading method."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

import numpy as np

from scip_gtri.parallel.balancer import LoadBalancer, job_of
from scip_gtri.parallel.workers import WorkerPool
from scip_gtri.result import Status
from scip_gtri.search.limits import Limits
from scip_gtri.search.method import Method
from scip_gtri.search.scheduler import Scheduler

WORK_BEFORE_SHARING = 2.5e6
"""Workers are started once this much is done, and the open nodes alone will take as much again."""
_PROVEN_LEAD = 1.5
"""A method that others may race is shared only after this multiple of its patience."""


class Sharing:
    def __init__(self, jobs: int, scheduler: str | None, limits: Limits) -> None:
        """With a Dask scheduler, 0 jobs are all its workers. A cluster that cannot serve is refused here."""
        self.jobs, self._pool = jobs, None
        with ExitStack() as stack:
            if scheduler is not None:
                self._pool = stack.enter_context(closing(WorkerPool(scheduler, jobs)))
                self._pool.greet(limits.seconds, lambda: limits.reached == Status.INTERRUPTED)
            self._stack = stack.pop_all()
        self._early: dict[Method, tuple[float, int]] = {}
        """Each search's work and nodes soon after its root."""
        self._chosen: Method | None = None
        self._is_over = False

    def close(self) -> None:
        self._is_over = True
        self._stack.close()

    def observer(self, scheduler: Scheduler) -> Callable[[], None]:
        """What is to be called between the solve's steps."""
        return partial(self._between_steps, scheduler)

    def _between_steps(self, scheduler: Scheduler) -> None:
        state = scheduler.state
        for search in scheduler.race:
            if search.view.standing.nodes <= 2 or search not in self._early:
                self._early[search] = search.work, search.view.standing.nodes
        search = max(scheduler.race, key=lambda search: search.work)
        leads = all(other.view.standing.bound <= search.view.standing.bound for other in scheduler.race)
        if self._is_over or search.work <= WORK_BEFORE_SHARING or not leads:
            return
        if self._chosen is None and self._is_worth_sharing(search):
            self._pool = self._pool or self._stack.enter_context(closing(WorkerPool(None, self.jobs)))
            self._chosen, self._pool.say = search, state.say
            self._pool.start(job_of(search))
        if search is not self._chosen or self._pool is None:
            return
        if self._pool.is_gone:
            state.limits.stop(Status.INTERRUPTED)
        elif self._pool.ready:
            state.say("The search is shared among the workers from here on.")
            self._is_over = True
            scheduler.go_on_with(LoadBalancer(search, self._pool, search.frontier()))

    def _is_worth_sharing(self, search: Method) -> bool:
        (work, nodes), state = self._early[search], search.view.state
        if search.is_stalled or search.work < _PROVEN_LEAD * search.plan.patience < np.inf:
            return False
        if not search.has_boxes or not search.shares_boxes:
            state.say(f"Method {search.view.standing.method} cannot be split here, so it uses one core.")
            return False
        per_node = (search.work - work) / max(search.view.standing.nodes - nodes, 1)
        return per_node * state.open_nodes >= WORK_BEFORE_SHARING
