"""The root relaxations on their own: certified bounds, and the paper's reformulation (P*)."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from scip_gtri.api.sources import Source, source_of
from scip_gtri.formats.output import write_atomically
from scip_gtri.formats.settings import Settings, load
from scip_gtri.plugins.model import Model
from scip_gtri.problem.problem import Problem
from scip_gtri.relaxation.backends.availability import require
from scip_gtri.scip.extraction import extract
from scip_gtri.scip.parameters import PARAMETERS
from scip_gtri.scip.settings import ours
from scip_gtri.support.arrays import Floats
from scip_gtri.trees.session import Session

if TYPE_CHECKING:
    from scip_gtri.api.root_box import Root


@dataclass(frozen=True)
class Reformulation:
    """The convex QP (P*) of a model.

    Its objective is `x' matrix x + c'x + <Q0 - matrix, Y>`. For a maximisation, that of the negated
    objective: `matrix` is PSD either way.
    """

    variables: tuple[str, ...]
    """The variables that appear in products, in the order of `matrix`."""
    matrix: Floats
    """S0* of the paper's Corollary 1."""
    bound: float
    """The certified value of the SDP, which Theorem 1 says is the value of (P*)."""
    _text: str = field(repr=False)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write (P*) as an LP file."""
        write_atomically(path, self._text)


def _load_root() -> type[Root]:
    from scip_gtri.api.root_box import Root

    return Root


def root_of(path_or_model: Source, backend: str | None, settings: Settings | None, format: str | None = None) -> Root:
    source = source_of(path_or_model, format)
    model = Model() if isinstance(source, Problem) else source
    parameters = Session.of(model).parameters
    values = {name: parameters(name) for name in (*PARAMETERS, "numerics/feastol")}
    values |= ours(model, load(settings) | ({"relaxing/gtri/backend": backend} if backend else {}))
    require(values["relaxing/gtri/backend"], values["relaxing/gtri/oracle"])
    return _load_root()(source if isinstance(source, Problem) else extract(source), values.__getitem__)


def root_bound(
    path_or_model: Source,
    relaxation: str = "shor+rlt+tri",
    *,
    backend: str | None = None,
    settings: Settings | None = None,
) -> float:
    """A certified bound on the model's optimum, within 1e-4 of the relaxation's value.

    `relaxation` is one of mccormick, mccormick+tri, shor, shor+rlt and shor+rlt+tri, or chordal, which
    keeps the last to the cliques of a sparse model. The bound is an upper one for a maximisation, and
    infinite if the relaxation is proved infeasible.
    """
    return root_of(path_or_model, backend, settings).bound(relaxation)


def reformulate(
    path_or_model: Source, *, backend: str | None = None, settings: Settings | None = None, all_triangles: bool = False
) -> Reformulation:
    """The convex QP (P*) whose optimum is the model's Shor+RLT+Triangle bound.

    It holds the triangles that have a multiplier in the SDP, which suffice for that, or all on request.
    """
    return Reformulation(*root_of(path_or_model, backend, settings).reformulation(all_triangles))
