"""Options and output that several commands share."""

import json
import logging
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from scip_gtri.formats import settings as settings_files
from scip_gtri.formats.reader import FORMATS
from scip_gtri.scip.parameters import BACKENDS
from scip_gtri.support.messages import printable

NEGATIVE_VERDICT = 3
"""The exit code of a check that fails: an infeasible solution, or contradicting results."""

Command = TypeVar("Command", bound=Callable[..., Any])


class NonNegative(click.FloatRange):
    def __init__(self) -> None:
        super().__init__(min=0)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


class Gap(NonNegative):
    """A share, or a percentage with its sign."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if isinstance(value, str) and value.endswith("%"):
            return super().convert(value[:-1], param, ctx) / 100
        return super().convert(value, param, ctx)


class Count(click.ParamType):  # type: ignore[type-arg]  # older releases of click take no argument here
    """A whole number from zero, whose upper limit is only SCIP's and so stays out of the help."""

    name = "integer"

    def __init__(self, most: int) -> None:
        self._range = click.IntRange(0, most)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        return self._range.convert(value, param, ctx)


PATH = click.Path(path_type=Path, readable=False)
SEED = Count(2**31 - 1)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on stdout and nothing else.")
format_option = click.option(
    "--format",
    "file_format",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="The model file's format.  [default: by content, then extension]",
)
backend_option = click.option("--backend", type=click.Choice(BACKENDS), help="What solves the SDP.  [default: admm]")


def settings_options(command: Command) -> Command:
    command = click.option(
        "--set",
        "assignments",
        multiple=True,
        metavar="KEY=VALUE",
        help="Set one parameter, SCIP's or ours. Repeatable.",
    )(command)
    return click.option("--settings", metavar="FILE|NAME", help="A .set file, or the name of a preset.")(command)


def gather_settings(settings: str | None, assignments: Sequence[str]) -> dict[str, object]:
    return settings_files.load(settings) | dict(map(settings_files.parse_assignment, assignments))


def print_json(value: dict[str, Any]) -> None:
    click.echo(json.dumps(value, allow_nan=False))


class Console:
    """Writes to its own copy of a descriptor, so it goes on while SCIP's output is diverted."""

    def __init__(self, descriptor: int | None) -> None:
        self._descriptor = None if descriptor is None else os.dup(descriptor)

    def echo(self, line: str) -> None:
        if self._descriptor is not None:
            try:
                os.write(self._descriptor, f"{line}\n".encode(errors="backslashreplace"))
            except BrokenPipeError:  # a reader that has left must not cost the solution
                self._descriptor = None


class _EchoHandler(logging.Handler):
    def __init__(self, echo: Callable[[str], None]) -> None:
        super().__init__()
        self.echo = echo

    def emit(self, record: logging.LogRecord) -> None:
        self.echo(printable(record.getMessage()))


def show_log(echo: Callable[[str], None]) -> None:
    logger = logging.getLogger("scip_gtri")
    logger.handlers, logger.propagate = [_EchoHandler(echo)], False
    logger.setLevel(logging.INFO)
