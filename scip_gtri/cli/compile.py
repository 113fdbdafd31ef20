"""`scip-gtri compile`."""

from collections.abc import Callable

import click

from scip_gtri.cli.common import show_log


def _load_compile_all() -> Callable[[], None]:
    from scip_gtri.cli.precompile import compile_all

    return compile_all


@click.command("compile", short_help="Compile all kernels ahead.")
def compile_kernels() -> None:
    """Compile all numerical kernels now, so that no later run has to. For images and clusters."""
    show_log(lambda line: click.echo(line, err=True) if line.startswith("Compiling") else None)
    _load_compile_all()()
    click.echo("All kernels are compiled.")
