"""What a benchmark stores: `run.json` with its settings, and a line of `rows.jsonl` for each run."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from scip_gtri.errors import InputError
from scip_gtri.formats.output import write_atomically

FORMAT_VERSION = 1
FAILED = "failed"
SOLVED = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True)
class Limits:
    """What all methods of a benchmark share."""

    time_limit: float
    gap: float
    memory_mb: int
    seed: int = 0
    threads: int = 1


@dataclass(frozen=True)
class Method:
    name: str
    solver: str
    """gtri, scip, gurobi, clarabel or dwave."""
    parameters: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Reference:
    """An entry of a `.solu` file."""

    kind: str
    value: float | None = None


@dataclass(frozen=True)
class Row:
    instance: str
    method: str
    status: str
    objective: float | None = None
    bound: float | None = None
    root_bound: float | None = None
    nodes: int | None = None
    time: float | None = None
    process_time: float | None = None
    peak_memory_mb: float | None = None
    sense: str | None = None
    chosen_method: str | None = None
    error: str | None = None
    versions: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    @property
    def solved(self) -> bool:
        return self.status in SOLVED


@dataclass
class Run:
    limits: Limits
    methods: dict[str, Method] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)
    """The checksum of each instance's content, by its name."""
    references: dict[str, list[Reference]] = field(default_factory=dict)

    def extend(self, other: "Run") -> None:
        """Take on another command's methods and instances, unless its settings differ."""
        for name, value in asdict(other.limits).items():
            if (before := getattr(self.limits, name)) != value:
                raise InputError(
                    f"its rows were made with other settings: {name.replace('_', ' ')} {before}, not {value}"
                )
        for name, method in other.methods.items():
            if self.methods.setdefault(name, method) != method:
                raise InputError(f"its rows were made with other settings for the method {name}")
        for name, checksum in other.checksums.items():
            if self.checksums.setdefault(name, checksum) != checksum:
                raise InputError(f"its rows were made on another instance named {name}")
        self.references |= other.references


def _load_locket() -> ModuleType:
    import locket

    return locket


def _parse(text: str) -> dict[str, Any]:
    record: dict[str, Any] = json.loads(text)
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"its format {record['format_version']} is from a later release of scip-gtri")
    return record


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self._run, self._rows = folder, folder / "run.json", folder / "rows.jsonl"

    @contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.folder} holds no benchmark: cannot read {path.name} ({error.strerror})") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"cannot read {path}: {error if isinstance(error, InputError) else f'it is damaged ({error!r})'}"
            ) from None

    def run(self) -> Run:
        with self._reading(self._run):
            record = _parse(self._run.read_text("utf-8"))
            methods = {name: Method(**method) for name, method in record["methods"].items()}
            references = {
                name: [Reference(**entry) for entry in entries] for name, entries in record["references"].items()
            }
            return Run(Limits(**record["limits"]), methods, record["checksums"], references)

    def rows(self) -> list[Row]:
        """The finished runs. A last line that a kill cut short is not one."""
        with self._reading(self._rows):
            lines = self._rows.read_text("utf-8").split("\n")[:-1] if self._rows.exists() else []
            rows = (Row(**_parse(line)) for line in lines if line.strip())
            return list({(row.instance, row.method): row for row in rows}.values())

    @contextmanager
    def opened(self, wanted: Run) -> Iterator[Run]:
        """Begin or resume a benchmark, with the folder locked against a second one."""
        locket = _load_locket()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = locket.lock_file(self.folder / ".lock", timeout=0)
            lock.acquire()
        except locket.LockError:
            raise InputError(f"another benchmark is running in {self.folder}") from None
        except OSError as error:
            raise InputError(f"cannot write to {self.folder}: {error.strerror}") from None
        try:
            run = self.run() if self._run.exists() or self._rows.exists() else wanted
            try:
                run.extend(wanted)
            except InputError as error:
                raise InputError(f"will not mix rows in {self.folder}: {error}; choose another --out") from None
            write_atomically(self._run, json.dumps({"format_version": FORMAT_VERSION, **asdict(run)}, indent=1) + "\n")
            if self._rows.exists():
                os.truncate(self._rows, self._rows.read_bytes().rfind(b"\n") + 1)
            yield run
        finally:
            lock.release()

    def append(self, row: Row) -> None:
        with self._rows.open("a", encoding="utf-8") as stream:
            stream.write(json.dumps(asdict(row), allow_nan=False) + "\n")
            stream.flush()
            os.fsync(stream.fileno())
