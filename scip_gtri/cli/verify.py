"""`scip-gtri verify`. Like the checker, it loads neither SCIP nor Numba."""

import dataclasses
import json
import time
from pathlib import Path

import click

from scip_gtri.formats.reader import FORMATS
from scip_gtri.proof import verifying
from scip_gtri.support.messages import printable

_SECONDS = 3.0


@click.command(short_help="Check a proof in exact arithmetic.")
@click.argument("model", type=click.Path(path_type=Path, readable=False))
@click.argument("proof", metavar="FILE", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--format", "file_format", type=click.Choice(FORMATS, case_sensitive=False), help="The model file's format."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object on stdout and nothing else.")
def verify(model: Path, proof: Path, file_format: str | None, as_json: bool) -> int:
    """Check the proof in FILE, which solve --proof wrote for MODEL. Exits with 3 if it does not hold."""
    due = time.monotonic() + _SECONDS

    def progress(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _SECONDS
            click.echo(f"checked {share:.0%}", err=True)

    verdict = verifying.verify(model, proof, format=file_format, progress=progress)
    if as_json:
        click.echo(json.dumps(dataclasses.asdict(verdict), allow_nan=False))
    elif verdict.failure is not None:
        click.echo(f"the proof does not hold: {printable(verdict.failure)}")
    else:
        remark = ": the solution is feasible, but no bound is proved" if verdict.bound is None else ""
        click.echo("the proof holds" + (": the model is infeasible" if verdict.infeasible else remark))
        for name in ("bound", "objective", "violation"):
            if (value := getattr(verdict, name)) is not None:
                click.echo(f"{name:<10} {value!r}")
        if verdict.absolute_gap is not None:
            relative = "none across zero" if verdict.gap is None else f"{100 * verdict.gap:.3g}%"
            click.echo(f"{'gap':<10} {relative} (absolute {verdict.absolute_gap:.3g})")
    return 0 if verdict.holds else 3
