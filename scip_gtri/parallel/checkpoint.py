"""The checkpoint file: a ZIP archive of NumPy arrays, none of them pickled. See docs/parallel.md."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.output import write_atomically
from scip_gtri.parallel.lock import locked
from scip_gtri.problem.qcqp import Box
from scip_gtri.search.frontier import Frontier, OpenBox
from scip_gtri.support.arrays import Floats

FORMAT = 2
_KIND = "scip-gtri checkpoint"
_SAME_BOUND = 1e-9
"""The relative difference up to which two bounds are one number, rounded differently."""


@dataclass(frozen=True)
class Checkpoint:
    model: str
    """The checksum of the objective, the bounds and the linear and quadratic rows of the user's model."""
    others: str | None
    """The kinds and counts of its other constraints. None if the file does not tell."""
    feastol: float
    incumbent: Floats | None = None
    bound: float = -np.inf
    """On the minimised objective, over all points that `model` allows."""
    rewritten: str = ""
    """The checksum of the problem that the frontier belongs to."""
    frontier: Frontier | None = None
    cutoff: float = np.inf
    """The objective limit, if that has kept points out of the frontier which beat the incumbent."""

    def only_incumbent(self) -> "Checkpoint":
        return Checkpoint(self.model, self.others, self.feastol, self.incumbent)


def save(path: Path, state: Checkpoint) -> None:
    pieces, stream = state.frontier.boxes if state.frontier else [], io.BytesIO()
    np.savez_compressed(
        stream,
        kind=_KIND,
        format=FORMAT,
        model=state.model,
        others=state.others or "",
        feastol=state.feastol,
        incumbent=np.empty(0) if state.incumbent is None else state.incumbent,
        bound=state.bound,
        rewritten=state.rewritten if state.frontier else "",
        boxes=np.array([piece.box for piece in pieces], float),
        bounds=np.array([piece.bound for piece in pieces], float),
        floor=state.frontier.floor if state.frontier else -np.inf,
        cutoff=state.cutoff,
    )
    write_atomically(path, stream.getvalue())


def damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is damaged, or not a checkpoint ({reason}); it is left as it is")


class _Archive:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._stream = path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    def close(self) -> None:
        self._stream.close()

    def array(self, name: str, kind: str, *dimensions: int) -> Any:
        """`kind` is NumPy's letter for its type."""
        try:
            # Read to its end first, because only then is its CRC checked.
            with zipfile.ZipFile(self._stream) as archive:
                array = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
            fits = array.dtype.kind == kind and array.ndim in dimensions
        except Exception:  # the two libraries raise a dozen kinds, some with several lines of text
            raise damaged(self.path, f"its array '{name}' cannot be read") from None
        if not fits or (kind == "f" and np.isnan(array).any()):
            raise damaged(self.path, f"its array '{name}' makes no sense")
        return array.astype(float) if kind == "f" else array

    def text(self, name: str) -> str:
        return str(self.array(name, "U", 0))

    def number(self, name: str) -> float:
        return float(self.array(name, "f", 0))

    def frontier(self) -> Frontier:
        boxes, bounds = self.array("boxes", "f", 1, 3), self.array("bounds", "f", 1)
        if len(boxes) != len(bounds) or not all(box.shape[:1] == (2,) and (box[0] <= box[1]).all() for box in boxes):
            raise damaged(self.path, "its boxes make no sense")
        pieces = [OpenBox(Box(*box), float(least)) for box, least in zip(boxes, bounds, strict=True)]
        return Frontier(pieces, self.number("floor"))


def _from_format_1(state: Checkpoint) -> Checkpoint:
    """Its bound may be that of the same rows with further constraints, so it counts only if its boxes bear it out.

    Only a model without further constraints leaves boxes. A solve that resumes from them regains their bound.
    """
    if state.frontier is None:
        return state.only_incumbent()
    borne_out = math.isclose(state.bound, state.frontier.bound, rel_tol=_SAME_BOUND)
    return replace(state, others="", bound=state.bound if borne_out else -np.inf)


def _read(archive: _Archive) -> Checkpoint:
    if archive.text("kind") != _KIND:
        raise damaged(archive.path, "it is of another kind")
    if not 1 <= (version := int(archive.array("format", "i", 0))) <= FORMAT:
        raise InputError(f"the checkpoint {archive.path} has format {version}, and this version reads 1 to {FORMAT}")
    x, rewritten, frontier = archive.array("incumbent", "f", 1), archive.text("rewritten"), archive.frontier()
    state = Checkpoint(
        archive.text("model"),
        None,
        archive.number("feastol"),
        x if len(x) else None,
        archive.number("bound"),
        rewritten,
        frontier if rewritten else None,
    )
    if version == 1:
        return _from_format_1(state)
    return replace(state, others=archive.text("others"), cutoff=archive.number("cutoff"))


def load(path: Path) -> Checkpoint | None:
    """None if there is no such file. Any that cannot be used is refused, and so never overwritten."""
    if not path.exists():
        return None
    with closing(_Archive(path)) as archive:
        return _read(archive)


@contextmanager
def opened(path: Path, model: str, others: str, size: int) -> Iterator[Checkpoint | None]:
    """What the file holds for a model with `size` variables. Meanwhile no other solve can open it."""
    if path.exists() and not path.is_file():
        raise damaged(path, "it is not a regular file")
    with locked(path):
        if (state := load(path)) is not None:
            if state.model != model or state.others not in (None, others):
                raise InputError(f"the checkpoint {path} belongs to another model; it is left as it is")
            if state.incumbent is not None and (len(state.incumbent) != size or np.isinf(state.incumbent).any()):
                raise damaged(path, "its solution does not fit the model")
        yield state and replace(state, others=others)
