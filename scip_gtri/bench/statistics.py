"""The figures of a benchmark."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from scip_gtri.bench.records import FAILED, Row, Run

TIME_SHIFT, NODE_SHIFT = 1.0, 100.0
"""The shifted geometric means of seconds and of nodes use these shifts."""
CLOCK_RESOLUTION = 0.01
"""Times below this many seconds count as equal."""

HEADINGS = ("method", "solved", "failed", "time", "nodes", "root gap", "wins", "process time", "peak MB")
LEGEND = (
    "time, process time: shifted geometric means in seconds (shift 1), an unsolved run counting as the limit. "
    "nodes: the same (shift 100), on the instances that every method solved. "
    "root gap: mean distance of the root bound from the best known value, each at most 100%. "
    "wins: instances solved fastest, ties counting for all."
)


def shifted_geometric_mean(values: Sequence[float], shift: float) -> float | None:
    return math.exp(fmean(math.log(value + shift) for value in values)) - shift if values else None


@dataclass(frozen=True)
class Summary:
    method: str
    instances: int
    solved: int
    failed: int
    time: float | None
    nodes: float | None
    root_gap: float | None
    wins: int
    process_time: float | None
    peak_memory_mb: float | None

    def cells(self) -> list[str]:
        def show(value: float | None, form: str) -> str:
            return "-" if value is None else format(value, form)

        counts = [self.method, f"{self.solved}/{self.instances}", str(self.failed)]
        means = [show(self.time, ".3f"), show(self.nodes, ".1f"), show(self.root_gap, ".2%")]
        return [*counts, *means, str(self.wins), show(self.process_time, ".2f"), show(self.peak_memory_mb, ".0f")]


class Table:
    """The rows by instance and method. Methods are compared only on the instances that all have run."""

    def __init__(self, run: Run, rows: list[Row]) -> None:
        self.run, self.rows = run, {(row.instance, row.method): row for row in rows}
        self.methods = [method for method in run.methods if any(row.method == method for row in rows)]
        self.instances = sorted({row.instance for row in rows})
        self.complete = [name for name in self.instances if all((name, method) in self.rows for method in self.methods)]

    def solving_time(self, instance: str, method: str) -> float:
        """The run's time in seconds, or infinity if it did not solve the instance."""
        row = self.rows[instance, method]
        return max(row.time or 0.0, CLOCK_RESOLUTION) if row.solved else math.inf

    def fastest(self, instance: str) -> float:
        return min(self.solving_time(instance, method) for method in self.methods)

    def _root_gap(self, row: Row) -> float | None:
        values = [self.rows[row.instance, method].objective for method in self.methods]
        values += [entry.value for entry in self.run.references.get(row.instance, []) if entry.kind in ("opt", "best")]
        known = [value for value in values if value is not None]
        if not known or row.root_bound is None:
            return None
        best = max(known) if row.sense == "maximize" else min(known)
        return min(max(abs(best - row.root_bound) - 1e-6, 0.0) / max(abs(best), 1e-9), 1.0)

    def summary(self, method: str) -> Summary:
        rows, limit = [self.rows[instance, method] for instance in self.complete], self.run.limits.time_limit
        by_all = [row for row in rows if all(self.rows[row.instance, other].solved for other in self.methods)]
        gaps = [self._root_gap(row) for row in rows]
        known = [gap for gap in gaps if gap is not None]
        # Gurobi's root bound is known only where it ended at the root, which would flatter it.
        has_root = known and self.run.methods[method].solver != "gurobi"
        return Summary(
            method,
            len(rows),
            sum(row.solved for row in rows),
            sum(row.status == FAILED for row in rows),
            shifted_geometric_mean([min(row.time or 0.0, limit) if row.solved else limit for row in rows], TIME_SHIFT),
            shifted_geometric_mean([row.nodes or 0 for row in by_all], NODE_SHIFT),
            fmean(known) if has_root else None,
            sum(row.solved and self.solving_time(row.instance, method) == self.fastest(row.instance) for row in rows),
            shifted_geometric_mean(
                [max(row.process_time or 0.0, 0.0 if row.solved else limit) for row in rows], TIME_SHIFT
            ),
            max((row.peak_memory_mb for row in rows if row.peak_memory_mb), default=None),
        )
