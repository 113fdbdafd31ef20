"""`scip-gtri bound` and `scip-gtri reformulate`."""

import math
from pathlib import Path

import click

from scip_gtri.api import root
from scip_gtri.api.display import number
from scip_gtri.cli.common import (
    PATH,
    backend_option,
    format_option,
    gather_settings,
    json_option,
    print_json,
    settings_options,
    show_log,
)
from scip_gtri.formats.output import check_writable
from scip_gtri.result import finite
from scip_gtri.scip.parameters import CHORDAL, RELAXATIONS


def _log_to_stderr() -> None:
    show_log(lambda line: click.echo(line, err=True))


def _share_closed(bound: float, weakest: float, best: float | None) -> float | None:
    if best is None or not math.isfinite(bound - weakest) or abs(best - weakest) <= 1e-6 * max(1.0, abs(best)):
        return None
    return (bound - weakest) / (best - weakest) + 0.0


def _shown(bound: float) -> str:
    return number(bound) if math.isfinite(bound) else "infeasible"


@click.command(short_help="Print certified root bounds.")
@click.argument("file", type=PATH)
@format_option
@click.option(
    "--relaxation",
    type=click.Choice([*RELAXATIONS, CHORDAL]),
    help="Which bound; chordal is for large, sparse models.  [default: the other five]",
)
@backend_option
@settings_options
@json_option
def bound(
    file: Path,
    file_format: str | None,
    relaxation: str | None,
    backend: str | None,
    settings: str | None,
    assignments: tuple[str, ...],
    as_json: bool,
) -> None:
    """Print a certified root bound of the model in FILE."""
    _log_to_stderr()
    relaxations = root.root_of(file, backend, gather_settings(settings, assignments), file_format)
    bounds = {name: relaxations.bound(name) for name in ([relaxation] if relaxation else RELAXATIONS)}
    name, value = list(bounds.items())[-1]
    answer = {"relaxation": name, "bound": finite(value), "infeasible": math.isinf(value)}
    if relaxation:
        print_json(answer) if as_json else click.echo(f"{name} bound: {_shown(value)}")
        return
    best = relaxations.local_optimum()
    shares = {name: _share_closed(value, bounds["mccormick"], best) for name, value in bounds.items()}
    if as_json:
        print_json(
            answer
            | {
                "bounds": {name: finite(value) for name, value in bounds.items()},
                "incumbent": best,
                "gap_closed": shares,
            }
        )
        return
    click.echo(f"{'relaxation':<14} {'bound':>16} {'gap closed':>11}")
    for name, share in shares.items():
        click.echo(f"{name:<14} {_shown(bounds[name]):>16} {'-' if share is None else f'{100 * share:.1f}%':>11}")
    click.echo(f"The gap runs from the McCormick bound to the best solution of a short local search: {number(best)}.")


@click.command(short_help="Write the paper's convex QP (P*).")
@click.argument("file", type=PATH)
@format_option
@click.option("-o", "--output", type=PATH, required=True, metavar="OUT.lp", help="Where to write the QP.")
@click.option("--all-triangles", is_flag=True, help="Also write the triangles that the optimum does not need.")
@backend_option
@settings_options
def reformulate(
    file: Path,
    file_format: str | None,
    output: Path,
    all_triangles: bool,
    backend: str | None,
    settings: str | None,
    assignments: tuple[str, ...],
) -> None:
    """Write the paper's convex QP (P*) for the model in FILE. Its optimum is the Shor+RLT+Triangle bound."""
    check_writable(output, file)
    _log_to_stderr()
    relaxations = root.root_of(file, backend, gather_settings(settings, assignments), file_format)
    reformulation = root.Reformulation(*relaxations.reformulation(all_triangles))
    reformulation.write(output)
    click.echo(f"Wrote (P*). Its optimum is the SDP's, which is certified at {number(reformulation.bound)}.")
