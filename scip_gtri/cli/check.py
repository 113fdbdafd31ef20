"""`scip-gtri check`."""

import math
from pathlib import Path

import click

from scip_gtri.api.checking import verify
from scip_gtri.api.display import number
from scip_gtri.api.sources import source_of
from scip_gtri.cli.common import NEGATIVE_VERDICT, PATH, format_option, json_option, print_json
from scip_gtri.errors import InputError
from scip_gtri.formats.solution import read_solution
from scip_gtri.result import finite
from scip_gtri.scip.capture import redirected


@click.command(short_help="Check a solution against its model.")
@click.argument("model_file", metavar="MODEL", type=PATH)
@click.argument("solution", type=PATH)
@format_option
@json_option
def check(model_file: Path, solution: Path, file_format: str | None, as_json: bool) -> int:
    """Check SOLUTION against MODEL and name the worst violation. Exits with 3 if it is infeasible."""
    source, values = source_of(model_file, file_format), read_solution(solution)
    with redirected(1, 2):
        try:
            verdict = verify(source, values)
        except InputError as error:
            raise InputError(f"{solution}: {error}") from None
    if as_json:
        print_json(
            {
                "feasible": verdict.feasible,
                "objective": verdict.objective if math.isfinite(verdict.objective) else None,
                "violation": finite(verdict.violation),
                "worst": verdict.worst or None,
            }
        )
    else:
        click.echo(f"{'feasible' if verdict.feasible else 'infeasible'}, objective {number(verdict.objective, 12)}")
        amount = "" if math.isnan(verdict.violation) else f", by {number(verdict.violation, 6)}"
        click.echo(f"worst violation: {verdict.worst}{amount}" if verdict.worst else "worst violation: none")
    return 0 if verdict.feasible else NEGATIVE_VERDICT
