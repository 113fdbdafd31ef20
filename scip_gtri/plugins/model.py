"""A PySCIPOpt model that knows our plugins."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import pyscipopt

from scip_gtri.formats.settings import load
from scip_gtri.plugins.base import Plugin
from scip_gtri.trees.session import Session

_POSITIONAL = {
    "includeSepa": ("name", "desc", "priority", "freq"),
    "includeRelax": ("name", "desc", "priority", "freq"),
    "includeHeur": ("name", "desc", "dispchar", "priority", "freq", "freqofs", "maxdepth", "timingmask"),
    "includeBranchrule": ("name", "desc", "priority", "maxdepth", "maxbounddist"),
}


def include(model: pyscipopt.Model, method: str, plugin: Any, *arguments: Any, **options: Any) -> None:
    """Call one of PySCIPOpt's `include...` methods, filling in what one of our plugins needs."""
    given = _POSITIONAL[method][: len(arguments)]
    defaults = plugin.defaults if isinstance(plugin, Plugin) else {}
    options = {key: value for key, value in defaults.items() if key not in given} | options
    getattr(pyscipopt.Model, method)(model, plugin, *arguments, **options)
    if isinstance(plugin, Plugin):
        plugin.attach()


class Model(pyscipopt.Model):
    """A `pyscipopt.Model` with three differences.

    Our plugins are included without a name or description. A misspelt parameter or a bad value is
    an error that suggests the right one. An exception in one of our callbacks is raised by `optimize`.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._session = Session.of(self)
        self.helper_names: set[str] = set()
        """The variables that a reader added; results leave them out."""
        self.auxiliary_names: frozenset[str] = frozenset()
        """Those of `Problem.auxiliaries`."""
        self.qplib_names: Sequence[str] = ()
        """A QPLIB file's variables in its order, by which that library's solutions name them."""

    def includeSepa(self, sepa: Any, *arguments: Any, **options: Any) -> None:
        include(self, "includeSepa", sepa, *arguments, **options)

    def includeRelax(self, relax: Any, *arguments: Any, **options: Any) -> None:
        include(self, "includeRelax", relax, *arguments, **options)

    def includeHeur(self, heur: Any, *arguments: Any, **options: Any) -> None:
        include(self, "includeHeur", heur, *arguments, **options)

    def includeBranchrule(self, branchrule: Any, *arguments: Any, **options: Any) -> None:
        include(self, "includeBranchrule", branchrule, *arguments, **options)

    def setParam(self, name: str, value: Any) -> None:
        self._session.parameters.apply({name: value})

    def readParams(self, file: str | os.PathLike[str]) -> None:
        """Read a `.set` file or a named preset."""
        self._session.parameters.apply(load(file))

    def optimize(self) -> None:
        self._solve(super().optimize)

    def optimizeNogil(self) -> None:
        self._solve(super().optimizeNogil)

    def presolve(self) -> None:
        self._solve(super().presolve)

    def _solve(self, run: Callable[[], None]) -> None:
        self._session.optimize(run)
