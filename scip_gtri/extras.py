"""Optional packages."""

from importlib.util import find_spec

from scip_gtri.errors import InputError


def require_extra(extra: str, feature: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise InputError(
                f'{feature} needs {module}, from the extra [{extra}]: pip install ".[{extra}]" in the checkout'
            )
