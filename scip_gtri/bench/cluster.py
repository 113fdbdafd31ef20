"""Spreading jobs over Dask's workers."""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, as_completed

from scip_gtri.bench.job import Job, execute
from scip_gtri.bench.records import FAILED, Row
from scip_gtri.errors import InputError

_LOOPBACK = "127.0.0.1"


@contextmanager
def connect(scheduler: str | None, jobs: int) -> Iterator[Client]:
    """A client of the given scheduler, or of a new local cluster that listens on loopback only."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    # Profiling would take time from the runs being measured.
    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.large-graph-warning-threshold": "1GB",
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(quiet))
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                worker_dashboard_address=f"{_LOOPBACK}:0",
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(Client(address, timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler {scheduler}: {error}") from None
        yield client


def run_jobs(client: Client, jobs: Iterator[Job], finished: Callable[[Row], None]) -> None:
    """Call `finished` once for each job. Dask runs a lost worker's job again elsewhere."""
    running: dict[Future[Row], Job] = {}
    completed = as_completed()

    def submit_more() -> None:
        # Only a few jobs are in flight, since each holds a whole file.
        room = 2 * sum(client.nthreads().values()) + 2 - len(running)
        for job in islice(jobs, max(room, 0)):
            future = client.submit(execute, job, key=f"scip-gtri-{uuid.uuid4().hex}")
            running[future] = job
            completed.add(future)

    submit_more()
    for future in completed:
        job = running.pop(future)
        try:
            row = future.result()
        except KilledWorker:
            row = job.row(status=FAILED, error="every worker that took this run died")
        except Exception as error:
            raise InputError(
                f"the cluster could not run {job.instance} ({error!r}); the same command resumes"
            ) from None
        finished(row)
        submit_more()
