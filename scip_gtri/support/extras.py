"""Optional packages."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from scip_gtri.errors import InputError


def _advice(extra: str, feature: str, module: str) -> str:
    return f'{feature} needs {module}, from the extra [{extra}]: pip install ".[{extra}]" in the checkout'


def require_extra(extra: str, feature: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise InputError(_advice(extra, feature, module))


@contextmanager
def importing_extra(tool: str) -> Iterator[None]:
    """Around an adapter's imports. Its module, its tool and its extra have one name."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != tool:
            raise
        raise ModuleNotFoundError(_advice(tool, f"scip_gtri.{tool}", tool), name=tool) from error
