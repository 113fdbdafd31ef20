"""`scip-gtri solve`."""

import dataclasses
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import click
import pyscipopt

from scip_gtri.api.arguments import Extras
from scip_gtri.api.display import Display, price_lines, summary_lines
from scip_gtri.api.solving import Solve
from scip_gtri.api.sources import source_of
from scip_gtri.cli.common import (
    PATH,
    SEED,
    Console,
    Count,
    Gap,
    NonNegative,
    backend_option,
    format_option,
    gather_settings,
    json_option,
    print_json,
    settings_options,
    show_log,
)
from scip_gtri.cli.signals import Interrupts
from scip_gtri.errors import InputError
from scip_gtri.formats.output import check_writable
from scip_gtri.formats.solution import write_solution
from scip_gtri.problem.points import with_objective_helper
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Result, Status
from scip_gtri.scip.capture import redirected
from scip_gtri.scip.extraction import extract
from scip_gtri.scip.parameters import METHOD_NAMES
from scip_gtri.scip.points import point_of
from scip_gtri.support.extras import require_extra
from scip_gtri.support.messages import warn


def _load_plots() -> ModuleType:
    from scip_gtri.bench import plots

    return plots


def _plot(title: str, display: Display, result: Result, path: Path) -> None:
    _load_plots().save(_load_plots().convergence(title, display.history, result), path)


def _save(source: Problem | pyscipopt.Model | None, result: Result, path: Path) -> None:
    if source is None or result.solution is None or result.objective is None:
        warn(f"there is no solution, so {path} was not written")
        return
    if isinstance(source, Problem):
        values = with_objective_helper(source, result.solution)
    else:  # SCIP needs the readers' helper variables too
        names = (variable.name for variable in source.getVars())
        values = dict(zip(names, point_of(source, result.solution).tolist(), strict=True))
    write_solution(path, result.status, result.objective, values)


def _as_json(result: Result, with_solutions: bool, with_duals: bool) -> dict[str, Any]:
    fields = dataclasses.asdict(result)
    if with_solutions:
        fields["solutions"] = [dataclasses.asdict(found) | {"x": found.x.tolist()} for found in result.solutions]
    return fields | ({"duals": result.duals, "reduced_costs": result.reduced_costs} if with_duals else {})


@click.command(short_help="Solve a model file.")
@click.argument("file", type=PATH)
@format_option
@click.option("--time-limit", type=NonNegative(), metavar="S", help="Seconds of solving.")
@click.option("--node-limit", type=Count(2**62), metavar="N", help="Nodes of the tree.")
@click.option(
    "--gap", type=Gap(), metavar="G", help="Relative gap that counts as optimal, as 0.01 or 1%.  [default: 1e-4]"
)
@click.option("--method", type=click.Choice(METHOD_NAMES), help="How to solve.  [default: auto]")
@backend_option
@settings_options
@click.option("--start", type=PATH, metavar="FILE.sol", help="A first solution.")
@click.option("--solution", type=PATH, metavar="OUT.sol", help="Write the best solution here.")
@click.option(
    "--plot", type=PATH, metavar="FILE", help="Draw bound, incumbent and gap against time (.png, .svg or .pdf)."
)
@click.option("--seed", type=SEED, metavar="N", help="The same seed gives the same tree.  [default: 0]")
@click.option("--jobs", type=int, metavar="N", help="Share a long solve among N local workers.  [default: 1]")
@click.option("--scheduler", metavar="ADDRESS", help="Share it among the workers of a running Dask cluster.")
@click.option("--checkpoint", type=PATH, metavar="FILE", help="Save the search here, and resume from it.")
@click.option("--proof", type=PATH, metavar="FILE", help="Write a proof of the bound, for scip-gtri verify.")
@click.option("--solutions", type=int, metavar="K", help="Find the K best solutions that differ in their integers.")
@click.option("--duals", is_flag=True, help="Report the rows' dual values and the reduced costs.")
@click.option("--write", type=PATH, metavar="FILE", help="Save the model as it is solved (.lp or .mps).")
@json_option
@click.option("--quiet", is_flag=True, help="Print no log and no table, only the summary.")
def solve(
    file: Path,
    file_format: str | None,
    settings: str | None,
    assignments: tuple[str, ...],
    start: Path | None,
    solution: Path | None,
    plot: Path | None,
    duals: bool,
    as_json: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Solve the model in FILE (plain or packed; - is standard input)."""
    parameters = {"misc/catchctrlc": False} | gather_settings(settings, assignments)
    extras = Extras(*(options.pop(name) for name in Extras._fields))
    extras.check(file)
    written = solution, plot, extras.checkpoint, extras.proof, extras.write
    outputs = [path.resolve() for path in written if isinstance(path, Path)]
    if any(outputs.count(path) > 1 and not path.is_char_device() for path in outputs):
        raise InputError("two of the output files are the same")
    for output in filter(None, (solution, plot)):
        check_writable(output, file)
    if plot is not None:
        require_extra("bench", "--plot", "matplotlib")
        _load_plots().format_of(plot)
    display = Display(Console(None if quiet else 2 if as_json else 1).echo)
    show_log(display.echo)
    source = solving = None
    with Interrupts() as interrupts:
        try:
            with redirected(1, 2):
                source = source_of(file, file_format, extras.write)
                display.problem(file.name, source if isinstance(source, Problem) else extract(source))
                solving = Solve(source, True, extras, settings=parameters, **options)
                interrupts.stop = solving.limits.interrupt
                listening = plot is not None or not (quiet or as_json)
                result = solving.run(start, display.progress if listening else None)
        except KeyboardInterrupt:
            result = Result(Status.INTERRUPTED, None, None, None, None, 0, 0.0, options["method"] or "auto", None, None)
        interrupts.stop = lambda: None
        if as_json:
            print_json(_as_json(result, extras.solutions is not None, duals))
        else:
            display.last_row(result)
            display.presolvers(solving.state if solving else None)
            click.echo("\n".join(summary_lines(result) + (price_lines(result) if duals else [])))
        failures = []
        for path, write in ((solution, partial(_save, source)), (plot, partial(_plot, file.name, display))):
            try:
                if path is not None:
                    write(result, path)
            except InputError as error:  # one file that cannot be written must not cost the other
                failures.append(str(error))
        if failures:
            raise InputError("; ".join(failures))
