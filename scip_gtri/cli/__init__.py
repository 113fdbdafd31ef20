"""The command `scip-gtri`."""

import io
import os
import shlex
import sys
import traceback
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from scip_gtri import __version__
from scip_gtri.errors import InputError, InputWarning
from scip_gtri.support.loading import collect_rarely
from scip_gtri.support.messages import printable

_BAD_INPUT, _OUR_FAULT, _INTERRUPTED = 2, 1, 130


_COMMANDS = {
    "solve": "solve.solve",
    "check": "check.check",
    "iis": "iis.iis",
    "verify": "verify.verify",
    "bound": "root.bound",
    "reformulate": "root.reformulate",
    "generate": "generate.generate",
    "bench": "bench.bench",
    "report": "bench.report",
    "compile": "compile.compile_kernels",
}


class _Commands(click.Group):
    """Loads only the command that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> Any:
        module, _, name = _COMMANDS.get(cmd_name, "").partition(".")
        return getattr(import_module(f"scip_gtri.cli.{module}"), name) if name else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        word = args[0]
        if word not in _COMMANDS and not ctx.resilient_parsing and Path(word).suffix:
            ctx.fail(f"No such command. To solve that file, run: scip-gtri solve {printable(shlex.quote(word))}")
        return super().resolve_command(ctx, args)


@click.group(
    cls=_Commands,
    epilog="As a solver for AMPL, JuMP or Pyomo: scip-gtri STUB -AMPL [KEY=VALUE]...",
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, "-v", "--version", prog_name="scip-gtri")
def cli() -> None:
    """Solve nonconvex quadratically constrained programs to proven global optimality."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {printable(str(message))}", err=True)


def _run(arguments: list[str]) -> Any:
    if arguments[1:2] != ["-AMPL"]:
        return cli.main(prog_name="scip-gtri", standalone_mode=False)
    import_module("scip_gtri.modelling.ampl").serve(arguments[0], arguments[2:])
    return 0


def _leave(code: int | None) -> None:
    """After a solve, neither take a large model apart nor wait for a step of SCIP that has been left behind."""
    if sys.argv[1:2] not in (["solve"], ["iis"]) and "-AMPL" not in sys.argv[2:3]:
        sys.exit(code)
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError):
            stream.flush()
    os._exit(code or 0)


def main() -> None:
    collect_rarely()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = _show_warning
    warnings.simplefilter("always", InputWarning)
    try:
        _leave(_run(sys.argv[1:]))
    except click.ClickException as error:
        error.show()
        sys.exit(_BAD_INPUT)
    except InputError as error:
        click.echo(f"error: {printable(str(error))}", err=True)
        sys.exit(_BAD_INPUT)
    except MemoryError:
        click.echo("error: there is not enough memory for this model", err=True)
        sys.exit(_BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted", err=True)
        sys.exit(_INTERRUPTED)
    except Exception:
        traceback.print_exc()
        click.echo("error: this is a fault of scip-gtri; please report it with the lines above", err=True)
        sys.exit(_OUR_FAULT)
