"""`scip-gtri iis`."""

import dataclasses
from pathlib import Path

import click

from scip_gtri.api.conflicts import Conflict, find_conflict
from scip_gtri.api.display import number
from scip_gtri.api.reading import load
from scip_gtri.api.solving import Solve
from scip_gtri.api.variants import Variants
from scip_gtri.cli.common import (
    PATH,
    Console,
    NonNegative,
    format_option,
    gather_settings,
    json_option,
    print_json,
    settings_options,
)
from scip_gtri.cli.signals import Interrupts
from scip_gtri.scip.capture import redirected
from scip_gtri.support.messages import printable


def _lines(conflict: Conflict) -> list[str]:
    if conflict.status != "infeasible":
        return [f"status       {conflict.status}; there is no conflict to show"]
    signs = {"lower": ">=", "upper": "<="}
    return [
        "status       infeasible",
        f"irreducible  {'yes' if conflict.irreducible else 'not proved; some members may be needless'}",
        *(f"row          {printable(name)}" for name in conflict.rows),
        *(f"bound        {printable(name)} {signs[side]} {number(end, 12)}" for name, side, end in conflict.bounds),
    ]


@click.command(short_help="Say why a model is infeasible.")
@click.argument("file", type=PATH)
@format_option
@click.option("--time-limit", type=NonNegative(), metavar="S", help="Seconds for the entire search.")
@settings_options
@json_option
@click.option("--quiet", is_flag=True, help="Print no progress.")
def iis(
    file: Path,
    file_format: str | None,
    time_limit: float | None,
    settings: str | None,
    assignments: tuple[str, ...],
    as_json: bool,
    quiet: bool,
) -> None:
    """Name rows and bounds of the model in FILE that cannot hold together, of which none can be spared."""
    parameters = {"misc/catchctrlc": False} | gather_settings(settings, assignments)
    echo = Console(None if quiet else 2 if as_json else 1).echo
    with Interrupts() as interrupts, redirected(1, 2):
        variants, solve = Variants(load(file, file_format)), Solve(None, time_limit=time_limit, settings=parameters)
        interrupts.stop = solve.limits.interrupt
        conflict = find_conflict(variants, solve, echo)
    if as_json:
        print_json(dataclasses.asdict(conflict) | {"bounds": [bound._asdict() for bound in conflict.bounds]})
    else:
        click.echo("\n".join(_lines(conflict)))
