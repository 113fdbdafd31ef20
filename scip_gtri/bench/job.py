"""What a worker does: run one job in a process with limits, and turn whatever happens into a row."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import psutil

from scip_gtri.bench.records import FAILED, Limits, Method, Row

_POLL_SECONDS = 0.05
"""A run's memory and time are checked at intervals of this many seconds."""
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@dataclass(frozen=True)
class Job:
    """One method on one instance. It carries the file's content, so that workers need no shared disk."""

    instance: str
    extension: str
    content: bytes
    method: Method
    limits: Limits
    grace: float
    """Seconds beyond the time limit, for reading, compiling and stopping, before the process is killed."""

    def row(self, **fields: Any) -> Row:
        return Row(
            self.instance,
            self.method.name,
            settings=asdict(self.limits) | {"parameters": self.method.parameters},
            **fields,
        )


def _supervise(process: subprocess.Popen[bytes], job: Job, began: float) -> tuple[str, float]:
    """Wait for the process; return why it was killed, if it was, and its peak memory."""
    peak, watched = 0.0, psutil.Process(process.pid)
    while True:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, watched.memory_info().rss / 1024**2)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_POLL_SECONDS)
            return "", peak
        if peak > job.limits.memory_mb:
            return f"killed at the memory cap of {job.limits.memory_mb} MB", peak
        if time.perf_counter() - began > job.limits.time_limit + job.grace:
            return f"killed {job.grace:g} s after the time limit", peak


def execute(job: Job) -> Row:
    with tempfile.TemporaryDirectory(prefix="scip-gtri-") as name:
        folder, file = Path(name), f"instance.{job.extension or 'txt'}"
        (folder / file).write_bytes(job.content)
        (folder / "job.json").write_text(
            json.dumps({"file": file, "method": asdict(job.method), "limits": asdict(job.limits)}), "utf-8"
        )
        command = [sys.executable, "-m", "scip_gtri.bench.child", "job.json", "result.json"]
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(job.limits.threads))
        began = time.perf_counter()
        # Its own session keeps a terminal's Ctrl-C from ending the run early and leaving a false row.
        with (
            (folder / "log").open("wb") as log,
            subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            ) as process,
        ):
            try:
                killed, peak = _supervise(process, job, began)
            finally:
                process.kill()
        elapsed = time.perf_counter() - began
        if killed or process.returncode != 0:
            last_words = (folder / "log").read_bytes()[-300:].decode(errors="replace").strip()
            error = killed or f"the process ended with code {process.returncode}. {last_words}".strip()
            return job.row(status=FAILED, error=error, process_time=elapsed, peak_memory_mb=peak)
        fields = json.loads((folder / "result.json").read_text("utf-8"))
        return job.row(**fields | {"process_time": elapsed, "peak_memory_mb": fields["peak_memory_mb"] or peak})
