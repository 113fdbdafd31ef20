"""What people see of a solve."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from scip_gtri.messages import printable
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Progress, Result, Status

_SHOWN_VALUES = 12


def number(value: float | None, digits: int = 9) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.4g}%"


class _Tap:
    """Copies a solve's messages to its listener. The host's own handlers get no more than they did before."""

    def __init__(self) -> None:
        self._logger, self._lock = logging.getLogger("scip_gtri"), threading.Lock()
        self._echo: ContextVar[Callable[[str], None] | None] = ContextVar("echo", default=None)
        self._listeners = 0
        self._level = self._effective_level = logging.NOTSET

    def _filter(self, record: logging.LogRecord) -> bool:
        if (echo := self._echo.get()) is not None and record.levelno >= logging.INFO:
            echo(printable(record.getMessage()))
        return record.levelno >= self._effective_level

    @contextmanager
    def listening(self, echo: Callable[[str], None]) -> Iterator[None]:
        logger, outer = self._logger, self._echo.set(echo)
        with self._lock:
            if not self._listeners:
                self._level, self._effective_level = logger.level, logger.getEffectiveLevel()
                logger.addFilter(self._filter)
                logger.setLevel(min(self._effective_level, logging.INFO) or self._level)
            self._listeners += 1
        try:
            yield
        finally:
            self._echo.reset(outer)
            with self._lock:
                self._listeners -= 1
                if not self._listeners:
                    logger.setLevel(self._level)
                    logger.removeFilter(self._filter)


messages_to = _Tap().listening


class Display:
    """The model's size, and a table of the bound and the incumbent."""

    def __init__(self, echo: Callable[[str], None]) -> None:
        self.echo = echo
        self._last: Progress | None = None
        self._open = 0
        self.history: list[Progress] = []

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
        lines.append(
            "solution   " + ", ".join(f"{printable(name)} = {number(value)}" for name, value in result.solution.items())
        )
    return lines
