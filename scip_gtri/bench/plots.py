"""The pictures: performance profile, solved against time, and one solve's convergence."""

import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from scip_gtri.bench.statistics import CLOCK_RESOLUTION, Table
from scip_gtri.errors import InputError
from scip_gtri.formats.output import write_atomically
from scip_gtri.result import Progress, Result
from scip_gtri.support.messages import printable

_FORMATS = ("png", "svg", "pdf")
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # Okabe and Ito's
_DASHES = ("-", "--", "-.", ":")
_MAX_LEGEND_COLUMNS = 5
"""A legend has at most this many columns."""
# Names are never parsed as TeX, and the same data give the same file.
_STYLE: Any = {"text.parse_math": False, "svg.hashsalt": "scip-gtri", "font.size": 10}


def format_of(path: Path) -> str:
    if (extension := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise InputError(f"cannot draw {path}: its name must end in .png, .svg or .pdf")
    return extension


def render(figure: Figure, extension: str) -> bytes:
    buffer = io.BytesIO()
    metadata = {"svg": dict.fromkeys(("Date", "Creator", "Type", "Format")), "pdf": {"CreationDate": None}}.get(
        extension
    )
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=extension, dpi=160, metadata=metadata, facecolor="white")
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, render(figure, format_of(path)))


def _axes(title: str, horizontal: str, vertical: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.0, 3.9), layout="constrained")
    axes = figure.add_subplot(xlabel=horizontal, ylabel=vertical)
    axes.set_title(printable(title), parse_math=False)
    axes.grid(color="#e4e4e4")
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend_below(figure: Figure, lines: Sequence[Line2D], names: Sequence[str]) -> None:
    """No place inside the axes is free of every curve. The figure grows by the legend, so the axes keep their size."""
    for columns in range(min(len(names), _MAX_LEGEND_COLUMNS), 0, -1):
        figure.legends.clear()
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            legend = figure.legend(lines, names, loc="outside lower center", ncols=columns, frameon=False)
            width, height = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
        if width <= figure.get_figwidth():
            break
    figure.set_size_inches(max(figure.get_figwidth(), width), figure.get_figheight() + height)


def _steps(figure: Figure, curves: dict[str, tuple[Sequence[float], Sequence[float]]]) -> None:
    (axes,) = figure.axes
    lines = [
        axes.step(
            x, y, where="post", color=_COLOURS[k % len(_COLOURS)], linestyle=_DASHES[k % len(_DASHES)], linewidth=2
        )[0]
        for k, (x, y) in enumerate(curves.values())
    ]
    if lines:
        _legend_below(figure, lines, [printable(name) for name in curves])


def _distributions(figure: Figure, samples: dict[str, list[float]], left: float, right: float, unit: float) -> None:
    """For each method, how many of its values are at most x."""
    curves: dict[str, tuple[Sequence[float], Sequence[float]]] = {}
    for method, values in samples.items():
        reached = sorted(value for value in values if math.isfinite(value))
        curves[method] = [left, *reached, right], [unit * count for count in (*range(len(reached) + 1), len(reached))]
    _steps(figure, curves)
    (axes,) = figure.axes
    axes.set(xscale="log", xlim=(left, right))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def profile(table: Table) -> Figure:
    """Dolan and Moré's profile of solving time."""
    ratios = {
        method: [table.solving_time(name, method) / table.fastest(name) for name in table.complete]
        for method in table.methods
    }
    figure, axes = _axes("Performance profile", "time, as a multiple of the fastest method's", "instances solved (%)")
    widest = max((ratio for values in ratios.values() for ratio in values if math.isfinite(ratio)), default=1.0)
    _distributions(figure, ratios, 1.0, max(1.3 * widest, 10.0), 100 / max(len(table.complete), 1))
    axes.set_ylim(0, 102)
    return figure


def solved_against_time(table: Table) -> Figure:
    times = {method: [table.solving_time(name, method) for name in table.complete] for method in table.methods}
    figure, axes = _axes("Solved against time", "seconds", f"instances solved (of {len(table.complete)})")
    _distributions(figure, times, CLOCK_RESOLUTION, max(table.run.limits.time_limit, 10 * CLOCK_RESOLUTION), 1.0)
    axes.set_ylim(0, 1.02 * max(len(table.complete), 1))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def convergence(title: str, history: list[Progress], result: Result) -> Figure:
    states = [*history, Progress(result.time, result.nodes, 0, result.bound, result.objective, result.gap)]
    figure, axes = _axes(f"{title}: {result.status}", "seconds", "objective")
    curves: dict[str, tuple[Sequence[float], Sequence[float]]] = {}
    for name in ("bound", "incumbent"):
        known = [state for state in states if getattr(state, name) is not None]
        curves[name] = [state.time for state in known], [getattr(state, name) for state in known]
    _steps(figure, curves)
    for line in axes.lines:
        line.set(marker="o", markevery=[-1] if len(line.get_xydata()) else None)  # type: ignore[arg-type]
    axes.set_xlim(left=0)
    if gaps := [(state.time, 100 * state.gap) for state in states if state.gap is not None]:
        other = axes.twinx()
        other.step(*zip(*gaps, strict=True), where="post", color="#777777", linestyle=":")
        other.set_yscale("symlog", linthresh=0.01)
        other.set_ylim(bottom=0)
        other.set_ylabel("gap in % (dotted)")
        other.spines["top"].set_visible(False)
    return figure
