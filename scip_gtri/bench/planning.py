"""From a command line's words to a benchmark's instances, methods and reference values."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from scip_gtri.api.installation import install
from scip_gtri.bench.records import Limits, Method, Reference, Run
from scip_gtri.errors import InputError
from scip_gtri.formats import settings
from scip_gtri.formats.reader import split_name
from scip_gtri.formats.text import LineError, parse_number, read_bytes, read_lines
from scip_gtri.plugins.model import Model
from scip_gtri.scip.parameters import METHOD_NAMES
from scip_gtri.support.messages import did_you_mean, quoted

_PEERS = {
    "gurobi": ("gurobipy", "gurobipy"),
    "clarabel": ("clarabel", "clarabel"),
    "dwave": ("dwave", "dwave-samplers"),
}
"""Each one's module, and the package that has it."""
_WITH_VALUE = ("opt", "best", "bestdual")
_WITHOUT_VALUE = ("inf", "unbd", "unkn", "feas")


def find_instances(paths: Sequence[Path]) -> dict[str, Path]:
    """The model files by name. A folder stands for the model files directly in it."""
    found: dict[str, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"cannot read {path}: No such file or directory")
        files = (
            sorted(file for file in path.iterdir() if file.is_file() and split_name(file)[1])
            if path.is_dir()
            else [path]
        )
        if not files:
            raise InputError(f"{path} holds no model files")
        for file in files:
            name = split_name(file)[0].encode(errors="backslashreplace").decode()
            if not found.setdefault(name, file).samefile(file):
                raise InputError(f"{found[name]} and {file} would both be the instance {name}; rename one")
    return found


def resolve_method(word: str) -> Method:
    module, package = _PEERS.get(word, ("", ""))
    if module and find_spec(module) is None:
        raise InputError(f"the method {word} needs the package {package}: pip install {package}")
    if word == "scip" or word in _PEERS:
        return Method(word, word)
    known = [*METHOD_NAMES, *_PEERS, *settings.presets()]
    if word not in known and not Path(word).is_file():
        raise InputError(
            f"{word} is neither a method ({', '.join(known)}) nor a settings file{did_you_mean(word, known)}"
        )
    parameters = {"gtri/method": word} if word in METHOD_NAMES else settings.load(word)
    install(Model(), settings=parameters)  # refuses a bad setting now, not once for each instance
    return Method(word if word in known else Path(word).name, "gtri", dict(parameters))


def read_solu(path: Path) -> dict[str, list[Reference]]:
    references = defaultdict(list)
    lines = read_lines(path)
    try:
        for number, line in enumerate(lines, 1):
            tag, _, rest = " ".join(line.split()).partition(" ")
            kind = tag.strip("=").lower()
            if kind in _WITH_VALUE and " " in rest:
                name, value = rest.rsplit(" ", 1)
                references[name].append(Reference(kind, parse_number(value, number)))
            elif kind in _WITHOUT_VALUE and rest:
                references[rest].append(Reference(kind))
            elif tag and not tag.startswith("#"):
                raise LineError(
                    number, f"expected a tag such as =opt=, a name and a value, found {quoted(line.strip())}"
                )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return references


def plan(instances: dict[str, Path], words: Sequence[str], limits: Limits, solu: Path | None) -> Run:
    run = Run(limits)
    for method in map(resolve_method, words):
        if run.methods.setdefault(method.name, method) != method:
            raise InputError(f"two different settings files are named {method.name}; rename one")
    if not run.methods:
        raise InputError("--methods names no method")
    run.checksums = {name: hashlib.sha256(read_bytes(path)).hexdigest() for name, path in instances.items()}
    folders = sorted({path.parent for path in instances.values()})
    for path in [solu] if solu else [file for folder in folders for file in sorted(folder.glob("*.solu"))]:
        run.references |= {name: entries for name, entries in read_solu(path).items() if name in instances}
    return run
