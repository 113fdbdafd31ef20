"""Points as users give and get them: values by name."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.arrays import Floats
from scip_gtri.support.messages import did_you_mean, quoted

SLACK_PREFIX = "indslack_"
_AUXILIARY_NAME = re.compile(rf"(quadobjvar|qmatrixvar)_*|{SLACK_PREFIX}.*")
_QPLIB_NAME = re.compile(r"[xbi]([0-9]{1,10})")


def _from_qplib_names(values: Mapping[str, float], names: Sequence[str]) -> Mapping[str, float]:
    """QPLIB's solutions count `objvar` as variable 1, and call the others x, b or i with their numbers."""
    if not any(name == "objvar" or name[:1] in ("b", "i") for name in values.keys() - names):
        return values
    renamed = {}
    for name in (name for name in values if name != "objvar"):
        match = _QPLIB_NAME.fullmatch(name)
        if not match or not 2 <= int(match[1]) <= len(names) + 1 or names[int(match[1]) - 2] in renamed:
            raise InputError(
                f"the solution names {quoted(name)}, but with QPLIB's names it can hold objvar "
                f"and each of the numbers 2 to {len(names) + 1} once, after x, b or i"
            )
        renamed[names[int(match[1]) - 2]] = values[name]
    return renamed


def _is_finite(value: float) -> bool:
    try:
        return math.isfinite(value)
    except (TypeError, OverflowError):
        return False


def by_position(values: Mapping[str, float], names: Sequence[str], qplib_names: Sequence[str] = ()) -> Floats:
    """A value for each name, zero where there is none. The auxiliary variables of SCIP's readers are ignored."""
    index, x = {name: i for i, name in enumerate(distinct(names))}, np.zeros(len(names))
    for name, value in (_from_qplib_names(values, qplib_names) if qplib_names else values).items():
        if name in index and _is_finite(value):
            x[index[name]] = value
        elif name in index:
            raise InputError(f"the solution's value of {quoted(name)} is not a finite number")
        elif not _AUXILIARY_NAME.fullmatch(name):
            raise InputError(
                f"the solution names {quoted(name)}, which is not a variable of the model{did_you_mean(name, index)}"
            )
    return x


def distinct(names: Sequence[str]) -> list[str]:
    """A repeated name gets a number, as in x, x#2, x#3, so that no value is lost."""
    taken, copies, result = set(names), dict.fromkeys(names, 0), []
    for name in names:
        copies[name] += 1
        key = name
        while copies[name] > 1 and (key := f"{name}#{copies[name]}") in taken:
            copies[name] += 1
        result.append(key)
    return result


def by_name(problem: Problem, x: Floats) -> dict[str, float]:
    """The point's values by name, without the auxiliary variables that a reader added."""
    pairs = zip(distinct(problem.names), x.tolist(), strict=True)
    return {name: value + 0.0 for name, value in pairs if name not in problem.helpers}


def with_objective_helper(problem: Problem, values: Mapping[str, float]) -> dict[str, float]:
    """Add the epigraph variable that SCIP's reader makes for the objective's products; SCIP needs its value."""
    (left, right, coef), x = problem.qcqp.terms(0), by_position(values, problem.names)
    if not (curved := right != ONE).any():
        return dict(values)
    name = problem.objective_helper
    while name in values:
        name += "_"
    products = coef[curved] * x[left[curved]] * x[right[curved]]
    return {**values, name: problem.sense * math.fsum(products)}
