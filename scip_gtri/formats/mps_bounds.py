"""The BOUNDS section of an MPS file, and the defaults that depend on it."""

import math

from scip_gtri.formats.description import Description
from scip_gtri.formats.general import add_partial_integer
from scip_gtri.support.messages import quoted

WITH_VALUE = ("UP", "LO", "FX", "UI", "LI", "PI")
WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
EITHER = ("SC", "SI")


class Bounds:
    def __init__(self, description: Description) -> None:
        self.description = description
        self.marked: dict[int, int] = {}
        """The variables between integer markers that have no bound yet, with their lines."""
        self._lower: dict[int, tuple[int, str]] = {}
        """The line and the vector that gave each lower bound."""
        self._upper: dict[int, tuple[int, str]] = {}
        self._partial: list[tuple[int, float, int]] = []

    def _doubt(self, line: int, variable: int, doubt: str) -> None:
        self.description.doubts.add(line, quoted(self.description.names[variable]), doubt)

    def _set(self, lower: bool, variable: int, value: float, line: int, vector: str) -> None:
        values, given = (self.description.lower, self._lower) if lower else (self.description.upper, self._upper)
        if variable in given and values[variable] != value:
            if given[variable][1] != vector:
                return
            self._doubt(line, variable, "gets a bound that it has already; the last counts, but Gurobi keeps the first")
        values[variable], given[variable] = value, (line, vector)

    def add(self, kind: str, variable: int, value: float, line: int, vector: str) -> None:
        description = self.description
        self.marked.pop(variable, None)
        if kind in ("UI", "LI", "BV", "SI"):
            description.integers.add(variable)
        if kind in EITHER:
            description.semicontinuous.add(variable)
        if kind == "BV":
            lower = max(description.lower[variable], 0.0)
            self._set(True, variable, lower, line, vector)
            self._set(False, variable, min(description.upper[variable], 1.0), line, vector)
        elif kind == "PI":
            self._partial.append((variable, value, line))
        if kind in ("LO", "LI", "FX", "MI", "FR"):
            self._set(True, variable, -math.inf if kind in WITHOUT_VALUE else value, line, vector)
        if kind in ("UP", "UI", "FX", "PL", "FR", *EITHER):
            self._set(False, variable, math.inf if kind in WITHOUT_VALUE else value, line, vector)

    def finish(self) -> None:
        description = self.description
        for variable, line in self.marked.items():
            description.upper[variable] = 1.0
            doubt = "is an integer without bounds; it is binary, as in SCIP, Gurobi and MOSEK, but not in every solver"
            self._doubt(line, variable, doubt)
        for variable, (line, _) in self._upper.items():
            upper, has_lower = description.upper[variable], variable in self._lower
            if upper < 0 and not has_lower:
                description.lower[variable] = -math.inf
                doubt = "has a negative upper bound and no lower one; that is -inf, as in Gurobi, but SCIP keeps 0"
                self._doubt(line, variable, doubt)
            elif variable in description.semicontinuous and upper == 0:
                self._doubt(line, variable, "is semi-continuous up to 0, which some solvers take for no upper bound")
            elif variable in description.semicontinuous and not has_lower:
                self._doubt(
                    line, variable, "is semi-continuous without a lower bound; that is 0, but 1 in some solvers"
                )
        for partial in self._partial:
            add_partial_integer(description, *partial)
