"""The options of `solve`, as other tools pass them."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from scip_gtri.api.solving import solve
from scip_gtri.errors import InputError
from scip_gtri.formats.settings import load
from scip_gtri.support.messages import did_you_mean, quoted

OPTIONS = tuple(name for name, one in inspect.signature(solve).parameters.items() if one.kind is one.KEYWORD_ONLY)
_TEXTS = ("settings", "start", "scheduler", "checkpoint", "proof", "write")


def check_names(names: Iterable[str]) -> None:
    for name in names:
        if name not in OPTIONS:
            raise InputError(
                f"unknown option {quoted(name)} (known: {', '.join(OPTIONS)}){did_you_mean(name, OPTIONS)}"
            )


def _from_text(text: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def from_flat(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options from one list of them and of parameters, which have a slash in their names. Numbers may be text."""
    options: dict[str, Any] = {
        name: _from_text(value) if isinstance(value, str) and name not in _TEXTS else value
        for name, value in given.items()
        if "/" not in name
    }
    check_names(options)
    if parameters := {name: value for name, value in given.items() if "/" in name}:
        options["settings"] = load(options.get("settings")) | parameters
    return options
