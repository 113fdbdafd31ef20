"""Spreading jobs over Dask's workers."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import islice

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker, get_client, wait

from scip_gtri.bench.job import Job, execute
from scip_gtri.bench.records import FAILED, Row
from scip_gtri.errors import InputError

_DEATHS = 3
"""A run has failed once this many workers have died while running it."""
_FRUITLESS_OFFERS = 3
"""The benchmark stops if Dask gives up one job more often than this while no run is seen to start."""
_PATIENCE = 120.0
"""The benchmark stops after this many seconds without any worker, or without an answer from the scheduler."""
_POLL_SECONDS = 1.0
"""The dispatcher waits at most this many seconds for a result before it checks the workers again."""
_FETCH_SECONDS = 30.0
"""Fetching a finished run's row from its worker times out after this many seconds."""
_RESUME = "the same command resumes"


def _attempt(job: Job, record: list[str], deaths_allowed: int) -> Row | None:
    """On a worker: the job's row, or None if that many workers have already died while running it.

    Dask's own count also blames the jobs that only waited on a worker. So a start counts as a death, in
    the scheduler's metadata, until the run has ended.
    """
    client = get_client()
    deaths = client.get_metadata(record, 0)
    if deaths >= deaths_allowed:
        return None
    client.set_metadata(record, deaths + 1)
    row = execute(job)
    client.set_metadata(record, deaths)
    return row


class _Dispatcher:
    """Hands jobs to a cluster whose workers may come and go."""

    def __init__(self, client: Client) -> None:
        self.client, self.name = client, f"scip-gtri-{uuid.uuid4().hex}"
        self.patience = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout", None) or _PATIENCE)
        self.workers_share = False
        """Whether some worker runs several jobs at once, so that one can take others down with it."""
        self._last_worker_seen = time.monotonic()
        self._deaths: dict[str, int] = {}
        self._fruitless: Counter[str] = Counter()

    def _threads(self) -> int:
        threads = self.client.nthreads(callback_timeout=_PATIENCE).values()
        self.workers_share |= any(count > 1 for count in threads)
        if threads:
            self._last_worker_seen = time.monotonic()
        elif time.monotonic() - self._last_worker_seen > self.patience:
            raise InputError(f"the cluster has had no worker for {self.patience:g} s; {_RESUME}")
        return sum(threads)

    def _note_loss(self, job: Job) -> None:
        """Dask gave the job up. Offering it again is endless if workers die before they start anything."""
        if (deaths := self.client.get_metadata(self.name, {})) != self._deaths:
            self._deaths, self._fruitless = deaths, Counter()
        self._fruitless[_label(job)] += 1
        if self._fruitless[_label(job)] > _FRUITLESS_OFFERS:
            raise InputError(f"the cluster's workers keep dying before they start a run; {_RESUME}")

    def outcomes(self, jobs: Iterator[Job], deaths_allowed: int, singly: bool) -> Iterator[tuple[Job, Row | None]]:
        """Each job with the result of its `_attempt`."""
        running: dict[Future[Row | None], Job] = {}

        def submit(job: Job) -> None:
            record, key = [self.name, _label(job)], f"scip-gtri-{uuid.uuid4().hex}"
            running[self.client.submit(_attempt, job, record, deaths_allowed, key=key)] = job

        def retire(future: "Future[Row | None]") -> Job:
            future.release()  # or Dask would repeat the run when the worker that holds its row dies
            return running.pop(future)

        while True:
            # Only a few jobs are in flight, since each holds an entire file.
            in_flight = 2 * self._threads() + 2
            for job in islice(jobs, max((1 if singly else in_flight) - len(running), 0)):
                submit(job)
            if not running:
                return
            with suppress(TimeoutError):
                wait(list(running), _POLL_SECONDS, "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                job = running[future]
                try:
                    row = future.result(_FETCH_SECONDS)
                except KilledWorker:
                    self._note_loss(job)
                    submit(retire(future))
                except Exception as error:
                    # A row that went down with its worker times out here, and Dask makes it again.
                    if future.status == "error" or not isinstance(error, TimeoutError):
                        raise InputError(f"the cluster could not run {job.instance} ({error!r}); {_RESUME}") from None
                else:
                    yield retire(future), row


def _label(job: Job) -> str:
    return repr((job.instance, job.method.name))


def _rows(client: Client, jobs: Iterator[Job]) -> Iterator[Row]:
    dispatcher, suspects = _Dispatcher(client), []
    try:
        for job, row in dispatcher.outcomes(jobs, _DEATHS - 1, singly=False):
            if row is None:
                suspects.append(job)
            else:
                yield row
        # The last try has a worker to itself, so that no run fails for its neighbour's fault.
        for job, row in dispatcher.outcomes(iter(suspects), _DEATHS, singly=dispatcher.workers_share):
            yield row or job.row(status=FAILED, error=f"{_DEATHS} workers died while running it")
    except (OSError, CancelledError):
        raise InputError(f"the Dask scheduler is gone, or has cancelled the runs; {_RESUME}") from None


def run_jobs(client: Client, jobs: Iterator[Job], finished: Callable[[Row], None]) -> None:
    """Call `finished` once for each job, or raise InputError if the cluster cannot go on."""
    for row in _rows(client, jobs):
        finished(row)
