"""`scip-gtri bench` and `scip-gtri report`."""

import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import click

from scip_gtri.bench.records import Limits, Row, Store
from scip_gtri.cli.common import NEGATIVE_VERDICT, PATH, SEED, Gap, NonNegative
from scip_gtri.errors import InputError
from scip_gtri.formats.reader import split_name
from scip_gtri.formats.text import read_bytes
from scip_gtri.support.extras import require_extra
from scip_gtri.support.messages import printable
from scip_gtri.support.tolerances import DEFAULT_GAP


def _load_reporting() -> tuple[ModuleType, ModuleType]:
    from scip_gtri.bench import report, statistics

    return report, statistics


def _load_running() -> tuple[Callable[..., Any], ModuleType, ModuleType, ModuleType]:
    from scip_gtri.bench import cluster, job, planning
    from scip_gtri.parallel.cluster import connect

    return connect, cluster, job, planning


def _report(store: Store) -> int:
    reporting, statistics = _load_reporting()
    findings = reporting.write_report(store)
    for instance, conflicts in findings.contradictions.items():
        for conflict in conflicts:
            click.secho(printable(f"CONTRADICTION on {instance}: {conflict}"), fg="red", bold=True)
    lines = [
        list(statistics.HEADINGS),
        *([printable(cell) for cell in summary.cells()] for summary in findings.summaries),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *cells in lines:
        click.echo("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    click.echo(f"\n{textwrap.fill(statistics.LEGEND, 100)}\n")
    if findings.incomplete:
        click.echo(f"{findings.incomplete} instances have not been run by every method and are left out above.")
    for row in findings.failures[:10]:
        click.echo(printable(f"failed: {row.instance}, {row.method}: {row.error}"))
    click.echo(printable(f"Wrote results.csv, report.html and the plots to {store.folder}"))
    return NEGATIVE_VERDICT if findings.contradictions else 0


@click.command(short_help="Compare methods on many models.")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=PATH)
@click.option(
    "--methods",
    default="auto,scip",
    show_default=True,
    help="Our methods, presets, settings files, scip, gurobi, clarabel or dwave, with commas between.",
)
@click.option(
    "--time-limit",
    type=NonNegative(),
    default=60.0,
    show_default=True,
    metavar="S",
    help="Seconds of solving for each run.",
)
@click.option(
    "--out", type=PATH, required=True, metavar="DIR", help="Where results go. The same command resumes there."
)
@click.option(
    "--solu", type=PATH, metavar="FILE", help="Reference values.  [default: the .solu files beside the instances]"
)
@click.option(
    "--jobs",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    metavar="N",
    help="Runs at a time on this machine.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask cluster instead of this machine.")
@click.option("--gap", type=Gap(), default=DEFAULT_GAP, show_default=True, metavar="G")
@click.option("--seed", type=SEED, default=0, show_default=True, metavar="N")
@click.option(
    "--memory-limit",
    type=click.IntRange(min=1),
    default=8192,
    show_default=True,
    metavar="MB",
    help="A run that needs more is killed.",
)
@click.option(
    "--grace",
    type=NonNegative(),
    default=90.0,
    show_default=True,
    metavar="S",
    help="A run is killed this long after the time limit.",
)
def bench(
    paths: tuple[Path, ...],
    methods: str,
    time_limit: float,
    out: Path,
    solu: Path | None,
    jobs: int,
    scheduler: str | None,
    gap: float,
    seed: int,
    memory_limit: int,
    grace: float,
) -> int:
    """Run each method on each model file or folder of them, and compare. Exits with 3 on a contradiction."""
    require_extra("bench", "scip-gtri bench", "distributed", "matplotlib", "jinja2")
    connect, cluster, job, planning = _load_running()
    if not max(time_limit, gap) < 1e20:
        raise InputError("a benchmark's --time-limit and --gap must be finite")
    instances = planning.find_instances(paths)
    wanted = planning.plan(
        instances,
        [word.strip() for word in methods.split(",") if word.strip()],
        Limits(time_limit, gap, memory_limit, seed),
        solu,
    )
    pairs, store = [(instance, method) for instance in instances for method in wanted.methods], Store(out)
    with store.opened(wanted) as run:
        done = {(row.instance, row.method) for row in store.rows()}
        missing = [pair for pair in pairs if pair not in done]
        click.echo(f"{len(pairs)} runs, {len(pairs) - len(missing)} of them already done", err=True)
        if missing:
            queue = (
                job.Job(
                    name,
                    split_name(instances[name])[1],
                    read_bytes(instances[name]),
                    run.methods[method],
                    run.limits,
                    grace,
                )
                for name, method in missing
            )
            with (
                connect(scheduler, jobs) as client,
                click.progressbar(length=len(missing), show_pos=True, file=sys.stderr, label="running") as bar,
            ):

                def finished(row: Row) -> None:
                    store.append(row)
                    bar.update(1)
                    if not sys.stderr.isatty():  # a log file gets lines instead of a bar
                        click.echo(
                            printable(f"[{bar.pos}/{len(missing)}] {row.instance}, {row.method}: {row.status}"),
                            err=True,
                        )

                cluster.run_jobs(client, queue, finished)
        return _report(store)


@click.command(short_help="Rebuild a benchmark's table and plots.")
@click.argument("folder", metavar="DIR", type=PATH)
def report(folder: Path) -> int:
    """Rebuild the table, results.csv, report.html and the plots of the benchmark in DIR."""
    require_extra("bench", "scip-gtri report", "matplotlib", "jinja2")
    return _report(Store(folder))
