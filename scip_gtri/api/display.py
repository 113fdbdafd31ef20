"""What people see of a solve."""

from collections.abc import Callable, Mapping

import numpy as np

from scip_gtri.problem.problem import Problem
from scip_gtri.result import Progress, Result, Status
from scip_gtri.search.state import SearchState
from scip_gtri.support.messages import printable

_SHOWN_VALUES = 12


def number(value: float | None, digits: int = 9) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.4g}%"


class Display:
    """The model's size, and a table of the bound and the incumbent."""

    def __init__(self, echo: Callable[[str], None]) -> None:
        self.echo = echo
        self._last: Progress | None = None
        self._open = 0
        self.history: list[Progress] = []

    def message(self, text: str) -> None:
        self.echo(printable(text))

    def presolvers(self, state: SearchState | None) -> None:
        """The statistics of those that have changed something."""
        counts = {} if state is None else dict(state.structure.context.counts)
        if rows := [(name, entry) for name, entry in counts.items() if entry.successes]:
            self.echo(f"{'presolver':<14} {'calls':>6} {'applied':>8} {'time':>9}")
            for name, entry in rows:
                self.echo(f"{name:<14} {entry.calls:6} {entry.successes:8} {entry.seconds:8.2f}s")
            self.echo("")

    def problem(self, name: str, problem: Problem) -> None:
        qcqp, named = problem.qcqp, np.array([name not in problem.helpers for name in problem.names])
        tied = int(qcqp.functions_with(~named & qcqp.in_objective & qcqp.box.free)[1:].sum())
        self.echo(
            f"{printable(name)}: {'maximize' if problem.maximize else 'minimize'} "
            f"a {'nonlinear' if tied or not qcqp.is_linear[0] else 'linear'} objective; "
            f"{named.sum()} variables ({(named & qcqp.integer).sum()} integer), "
            f"{qcqp.function_count - 1 - tied} constraints ({max((~qcqp.is_linear[1:]).sum() - tied, 0)} quadratic)"
            + (f", and {problem.foreign}" if problem.others else "")
        )

    def progress(self, state: Progress) -> None:
        """Print a row for a new incumbent, for the first bound, and otherwise at growing intervals."""
        last, self._open = self._last, state.open
        if not self.history or (state.bound, state.incumbent) != (self.history[-1].bound, self.history[-1].incumbent):
            self.history.append(state)
        if (
            last is None
            or state.incumbent != last.incumbent
            or (last.bound is None) != (state.bound is None)
            or state.time >= 1.1 * last.time + 0.5
        ):
            self._row(state)

    def _row(self, state: Progress) -> None:
        if self._last is None:
            self.echo(f"\n{'time':>9} {'nodes':>9} {'open':>8} {'bound':>16} {'incumbent':>16} {'gap':>10}")
        self._last = state
        self.echo(
            f"{state.time:8.2f}s {state.nodes:9} {state.open:8} "
            f"{number(state.bound):>16} {number(state.incumbent):>16} {percent(state.gap):>10}"
        )

    def last_row(self, result: Result) -> None:
        ended = result.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
        still_open = 0 if ended else self._open
        state = Progress(result.time, result.nodes, still_open, result.bound, result.objective, result.gap)
        if state != self._last:
            self._row(state)
        self.echo("")


def summary_lines(result: Result) -> list[str]:
    lines = [
        f"status     {result.status}",
        f"objective  {number(result.objective, 12)}",
        f"bound      {number(result.bound, 12)} (root {number(result.root_bound)})",
        f"gap        {percent(result.gap)}",
        f"nodes      {result.nodes}",
        f"time       {result.time:.2f} s",
        f"method     {result.method}" + (f" ({result.backend})" if result.backend else ""),
    ]
    if result.solution is not None and len(result.solution) <= _SHOWN_VALUES:
        lines.append(f"solution   {_values(result.solution)}")
    for rank, found in enumerate(result.solutions[1:], 2):
        values = f": {_values(found.solution)}" if len(found.solution) <= _SHOWN_VALUES else ""
        lines.append(f"{f'number {rank}':<10} {number(found.objective, 12)}{values}")
    return lines


def _values(solution: Mapping[str, float]) -> str:
    return ", ".join(f"{printable(name)} = {number(value)}" for name, value in solution.items())


def price_lines(result: Result) -> list[str]:
    """Those that are not zero."""
    if result.duals is None or result.reduced_costs is None:
        return ["duals      none"]
    kinds = ("dual", result.duals), ("reduced", result.reduced_costs)
    lines = [f"{kind:<10} {_values({name: value})}" for kind, part in kinds for name, value in part.items() if value]
    return lines or ["duals      all zero"]
