"""`results.csv`, `report.html` and the plots, made from the stored rows."""

import base64
import csv
import io
import json
from collections import Counter
from dataclasses import asdict, fields
from importlib.resources import files
from typing import NamedTuple

import jinja2

from scip_gtri.bench import plots
from scip_gtri.bench.contradictions import find_contradictions
from scip_gtri.bench.records import Row, Run, Store
from scip_gtri.bench.statistics import HEADINGS, LEGEND, Summary, Table
from scip_gtri.formats.output import write_atomically
from scip_gtri.support.messages import printable


class Findings(NamedTuple):
    contradictions: dict[str, list[str]]
    summaries: list[Summary]
    failures: list[Row]
    incomplete: int
    """Instances that not every method has run; the summaries leave them out."""


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, dict):
        return json.dumps(value)
    if isinstance(value, str):
        return f"'{printable(value)}" if value.lstrip().startswith(tuple("=+-@")) else printable(value)
    return value


def _csv(table: Table) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(field.name for field in fields(Row))
    writer.writerows(map(_cell, asdict(row).values()) for _, row in sorted(table.rows.items()))
    return buffer.getvalue()


def _agreement(run: Run, rows: list[Row]) -> str:
    """What it means that no contradiction was found: only as much as there was to compare."""
    results = Counter(row.instance for row in rows if row.sense is not None)
    compared = sum(count > 1 for count in results.values())
    referenced = sum(any(entry.kind != "unkn" for entry in run.references.get(name, [])) for name in results)
    total = len(run.checksums)
    methods = (
        f"The methods agree with each other ({compared} of {total} instances have results from several)."
        if compared
        else "No instance has results from several methods to compare."
    )
    references = (
        f"The results agree with the reference values ({referenced} of {total} instances were checked against one)."
        if referenced
        else "No result has a reference value to be checked against."
    )
    return f"{methods} {references}"


def write_report(store: Store) -> Findings:
    run, rows = store.run(), store.rows()
    table = Table(run, rows)
    failures = [row for _, row in sorted(table.rows.items()) if row.error]
    findings = Findings(
        find_contradictions(run, rows),
        [table.summary(method) for method in table.methods],
        failures,
        len(table.instances) - len(table.complete),
    )
    write_atomically(store.folder / "results.csv", _csv(table))

    images = {}
    for name, figure in (("profile", plots.profile(table)), ("solved", plots.solved_against_time(table))):
        for extension in ("pdf", "png", "svg"):
            content = plots.render(figure, extension)
            write_atomically(store.folder / f"{name}.{extension}", content)
        images[name] = base64.b64encode(content).decode()
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = lambda value, form=".8g": "" if value is None else format(value, form)
    page = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    versions = sorted({f"{name} {version}" for row in rows for name, version in row.versions.items()})
    write_atomically(
        store.folder / "report.html",
        page.render(
            run=run,
            agreement=_agreement(run, rows),
            table=table,
            findings=findings,
            headings=HEADINGS,
            legend=LEGEND,
            images=images,
            versions=versions,
        ),
    )
    return findings
