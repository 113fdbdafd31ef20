"""Reaching a Dask cluster, for benchmarks and parallel solves alike."""

import asyncio
import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from distributed import Client, LocalCluster
from distributed.comm.addressing import get_address_host_port

from scip_gtri.errors import InputError

LOOPBACK = "127.0.0.1"
ANSWER_SECONDS = 10.0
"""A scheduler that is silent for this long counts as lost."""
QUIET = {
    # Dask would close a worker for good if it is between two restarts this long after any of its deaths.
    "distributed.deploy.lost-worker-timeout": "365 days",
    # Profiling and frequent self-checks would take time from the work.
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.large-graph-warning-threshold": "1GB",
}
_LOGGERS = ("distributed", "distributed.client", "distributed.gc", "tornado.application")
"""Those to which Dask gives a level of their own."""


class _Quiet:
    """Dask's settings and loggers belong to the process, so the last of several users puts them back."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(dask.config.set(QUIET))
                for logger in map(logging.getLogger, _LOGGERS):
                    self._undo.callback(logger.setLevel, logger.level)
                    logger.setLevel(logging.CRITICAL)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


quiet = _Quiet()


@contextmanager
def _local_cluster(jobs: int) -> Iterator[LocalCluster]:
    async def close_workers() -> None:
        # Dask fails an assertion on a worker that it is just restarting, and would leave the cluster half closed.
        await asyncio.gather(*(worker.close() for worker in cluster.workers.values()), return_exceptions=True)

    with LocalCluster(
        n_workers=jobs,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        worker_dashboard_address=f"{LOOPBACK}:0",
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    ) as cluster:
        try:
            yield cluster
        finally:
            cluster.sync(close_workers)


@contextmanager
def client_of(scheduler: str | None, jobs: int, as_default: bool) -> Iterator[Client]:
    """A client of the given scheduler, or of a new local cluster that listens on loopback only."""
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(_local_cluster(jobs))
        try:
            if scheduler:
                get_address_host_port(scheduler)  # a client that fails on this takes 20 s to close
            client = stack.enter_context(Client(address, timeout=ANSWER_SECONDS, set_as_default=as_default))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler {scheduler}: {error}") from None
        yield client


@contextmanager
def connect(scheduler: str | None, jobs: int, as_default: bool = True) -> Iterator[Client]:
    """The same, with Dask quiet meanwhile."""
    with quiet, client_of(scheduler, jobs, as_default) as client:
        yield client
