"""Every parameter of ours, defined once. SCIP holds the values; `docs/parameters.md` is made from this."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import pyscipopt

from scip_gtri.errors import InputError
from scip_gtri.presolve.catalogue import PRESOLVERS
from scip_gtri.scip.capi import Scip
from scip_gtri.support.messages import did_you_mean

Value = bool | int | float | str

METHOD_NAMES = ["auto"]
"""Each method adds its own as it is registered."""
BACKENDS = ("admm", "clarabel", "mosek", "bundle")
RELAXATIONS = ("mccormick", "mccormick+tri", "shor", "shor+rlt", "shor+rlt+tri")
CHORDAL = "chordal"
"""The last of them on the cliques of a sparse model."""
FORMS = ("tight", "paper")
_MANY = 1_000_000_000


@dataclass(frozen=True)
class Parameter:
    name: str
    default: Value
    help: str
    least: float = 0
    most: float = _MANY
    choices: Sequence[str] = ()

    @property
    def allowed(self) -> str:
        if self.choices:
            return ", ".join(self.choices)
        if isinstance(self.default, bool):
            return "TRUE, FALSE"
        return f"{self.least:g} or more" if self.most == _MANY else f"{self.least:g} to {self.most:g}"

    def check(self, value: Value) -> None:
        """Refuse a value, already of the right type, that is out of range."""
        if self.choices and value not in self.choices:
            raise InputError(
                f"{self.name} cannot be {value!r} (allowed: {self.allowed}){did_you_mean(str(value), self.choices)}"
            )
        if not isinstance(value, str | bool) and not self.least <= value <= self.most:
            raise InputError(f"{self.name} cannot be {value} (allowed: {self.allowed})")


_DEFINITIONS = (
    Parameter("gtri/method", "auto", "how to solve", choices=METHOD_NAMES),
    Parameter("relaxing/gtri/backend", "admm", "what solves the SDP", choices=BACKENDS),
    Parameter("relaxing/gtri/mccormick", True, "separate McCormick rows; without them there are no triangles either"),
    Parameter("relaxing/gtri/triangles", True, "separate triangle rows"),
    Parameter("relaxing/gtri/pentagons", True, "separate five-point rows too, in large matrices (sdp with admm only)"),
    Parameter("relaxing/gtri/form", "tight", "form of the triangles in the bundle method and in (P*)", choices=FORMS),
    Parameter(
        "relaxing/gtri/multiplyrows",
        True,
        "multiply linear rows by bounds, and linear equalities by variables (sdp only)",
    ),
    Parameter("relaxing/gtri/reduction", True, "shrink the ranges in which no better solution can lie (sdp only)"),
    Parameter(
        "relaxing/gtri/pinning", True, "keep variables that provably belong on a bound out of the matrix (sdp only)"
    ),
    Parameter("relaxing/gtri/iterations", 1000, "most first-order iterations at a node", least=1),
    Parameter("relaxing/gtri/rootiterations", 2000, "most first-order iterations at the root", least=1),
    Parameter(
        "relaxing/gtri/maxorder",
        1000,
        "most variables in the engine's matrix; above it, sdp uses the low-rank bound",
        least=1,
        most=1000,
    ),
    Parameter("relaxing/gtri/memory", 300.0, "megabytes kept for warm starts"),
    Parameter(
        "relaxing/gtri/oracle",
        "auto",
        "what solves the bundle method's SDPs; auto is mosek if licensed, else admm",
        choices=("auto", "admm", "clarabel", "mosek"),
    ),
    Parameter(
        "relaxing/gtri/bundlecount", -1, "p: most rows that the bundle method dualises; -1 to use bundleshare", least=-1
    ),
    Parameter("relaxing/gtri/bundleshare", 1.0, "p as a share of all McCormick and triangle rows", most=1),
    Parameter("relaxing/gtri/bundlesteps", 2000, "most oracle calls of the bundle method", least=1),
    Parameter(
        "branching/gtri/midpull",
        0.8,
        "how far the branching point moves from the relaxed value to the midpoint",
        least=0.05,
        most=1,
    ),
    Parameter(
        "separating/gtri/form", "tight", "the four triangles of the scaled box, or the paper's twelve", choices=FORMS
    ),
    Parameter("separating/gtri/maxcuts", 100, "most cuts in a round below the root"),
    Parameter("separating/gtri/maxcutsroot", 300, "most cuts in a round at the root"),
    Parameter("separating/gtri/maxrounds", 10, "most rounds at a node below the root; -1 for no limit", least=-1),
    Parameter("separating/gtri/maxroundsroot", -1, "most rounds at the root; -1 for no limit", least=-1),
    Parameter(
        "separating/gtri/minviolation",
        1e-3,
        "least violation of a cut, with the box scaled to [-1, 1]",
        least=1e-9,
        most=2,
    ),
    Parameter("separating/gtri/cycles", True, "separate longer odd cycles when too few triangles are violated"),
    Parameter(
        "separating/gtri/skipobbt", True, "switch SCIP's OBBT off once there are more cuts than variables in products"
    ),
    Parameter("heuristics/gtri/roundings", 40, "random starting points at the root"),
    Parameter(
        "heuristics/gtri/effort",
        0.1,
        "work allowed below the root, as a share of the tree's; shrinks while nothing is found",
        most=100,
    ),
    Parameter("heuristics/gtri/iterations", 300, "most iterations of one local solve", least=1),
    *(Parameter(f"presolving/gtri/{name}", True, text) for name, text in PRESOLVERS.items()),
)
PARAMETERS = {parameter.name: parameter for parameter in _DEFINITIONS}


def add_parameters(model: pyscipopt.Model) -> None:
    """Make our parameters known to a model, so that `setParam` and `readParams` reach them."""
    scip = Scip(model)
    for parameter in _DEFINITIONS:
        if not scip.has_parameter(parameter.name):
            text = f"{parameter.help} ({parameter.allowed})" if parameter.choices else parameter.help
            scip.add_parameter(parameter.name, text, parameter.default, parameter.least, parameter.most)


def convert(name: str, value: object, like: Value) -> Value:
    """A value, or its text, as the type of `like`."""
    text = str(value).strip()
    if isinstance(like, str):
        return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text
    if isinstance(like, bool):
        if text.lower() in ("true", "1", "false", "0"):
            return text.lower() in ("true", "1")
        raise InputError(f"{name} cannot be {text!r}: it takes TRUE or FALSE")
    try:
        number = float(value if isinstance(value, bool) else text)
    except ValueError:
        number = float("nan")
    if number != number or (isinstance(like, int) and not number.is_integer()):
        raise InputError(
            f"{name} cannot be {text!r}: it takes {'a whole number' if isinstance(like, int) else 'a number'}"
        )
    if isinstance(like, int):
        return int(text) if text.lstrip("+-").isdecimal() else int(number)
    # SCIP writes the largest double rounded up, which reads back as infinite.
    return min(max(number, -sys.float_info.max), sys.float_info.max)


def checked(name: str, value: object) -> Value:
    """A valid value for one of our parameters."""
    if name not in PARAMETERS:
        raise InputError(f"unknown parameter {name}{did_you_mean(name, PARAMETERS)}")
    parameter = PARAMETERS[name]
    converted = convert(name, value, parameter.default)
    parameter.check(converted)
    return converted
