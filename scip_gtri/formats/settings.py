"""Settings files and named presets."""

import os
from collections.abc import Mapping
from pathlib import Path

from scip_gtri.errors import InputError
from scip_gtri.formats.text import read_lines
from scip_gtri.support.messages import did_you_mean

Settings = str | os.PathLike[str] | Mapping[str, object]
"""A `.set` file, the name of a preset, or parameters by name."""

_PACKAGE = Path(__file__).parent.parent


def presets() -> dict[str, Path]:
    # A wheel carries `settings/` inside the package; a checkout has it alongside.
    folder = _PACKAGE / "settings" if (_PACKAGE / "settings").is_dir() else _PACKAGE.parent / "settings"
    return {path.stem: path for path in sorted(folder.glob("*.set"))}


def parse_assignment(text: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise InputError(f"expected key = value, found {text.strip()!r}")
    return name, value


def load(settings: Settings | None) -> dict[str, object]:
    if settings is None or isinstance(settings, Mapping):
        return dict(settings or {})
    name, known = os.fspath(settings), presets()
    path = Path(name) if Path(name).is_file() else known.get(name.removesuffix(".set"))
    if path is None:
        raise InputError(
            f"{name} is neither a settings file nor a preset ({', '.join(known)}){did_you_mean(name, known)}"
        )
    values: dict[str, object] = {}
    for number, line in enumerate(read_lines(path), 1):
        comment = line.find("#", line.rfind('"') + 1 if '"' in line.partition("#")[0] else 0)
        if text := (line if comment < 0 else line[:comment]).strip():
            try:
                key, value = parse_assignment(text.removesuffix(" fix"))
            except InputError as error:
                raise InputError(f"{name}: line {number}: {error}") from None
            values[key] = value
    return values
