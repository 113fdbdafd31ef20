"""An exact sampler for D-Wave's dimod."""

from collections.abc import Hashable, Mapping
from dataclasses import fields
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scip_gtri import __version__
from scip_gtri.errors import InputError
from scip_gtri.formats.description import OBJECTIVE
from scip_gtri.formats.settings import load
from scip_gtri.modelling.builder import Builder
from scip_gtri.modelling.options import OPTIONS
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.arrays import Floats
from scip_gtri.support.extras import importing_extra
from scip_gtri.support.messages import quoted
from scip_gtri.support.tolerances import FEASTOL

with importing_extra("dimod"):
    import dimod

__all__ = ["Sampler"]

_NO_INTEGER_BOUND = 2**53 - 1
"""What dimod gives an integer variable that has none."""


class _Translation:
    """A spin s is solved for as the binary x with s = 2x - 1."""

    def __init__(self, labels: list[Hashable], vartypes: list[Any], lower: ArrayLike, upper: ArrayLike) -> None:
        self.builder, self.labels = Builder("dimod"), labels
        self._numbers = {label: number for number, label in enumerate(labels)}
        spin = np.array([vartype is dimod.SPIN for vartype in vartypes] + [False])
        integer = np.array([vartype is not dimod.REAL for vartype in vartypes], bool)
        self._slope, self._shift = 1.0 + spin, -1.0 * spin  # the last is for ONE
        self._slope[ONE], self._shift[ONE] = 0.0, 1.0
        ends = ((np.asarray(end, float) - self._shift[:-1]) / self._slope[:-1] for end in (lower, upper))
        low, high = (np.where(integer & (abs(end) >= _NO_INTEGER_BOUND), np.copysign(np.inf, end), end) for end in ends)
        self.builder.add_variables(map(str, labels), low, high, integer)

    def add_terms(self, function: int, first: ArrayLike, second: ArrayLike, biases: ArrayLike) -> None:
        i, j, coef = np.asarray(first, int), np.asarray(second, int), np.asarray(biases, float)
        if not np.isfinite(coef).all():
            raise InputError("the model has a bias that is infinite or NaN")
        slope, shift, add = self._slope, self._shift, self.builder.add_terms
        add(function, i, j, coef * slope[i] * slope[j])
        add(function, i, ONE, coef * slope[i] * shift[j])
        add(function, j, ONE, coef * shift[i] * slope[j])
        add(function, ONE, ONE, (coef * shift[i] * shift[j]).sum())

    def add_expression(self, function: int, expression: Any) -> None:
        """Without its offset."""
        numbers = self._numbers
        terms = [(numbers[v], ONE, bias) for v, bias in expression.iter_linear()]
        terms += [(numbers[u], numbers[v], bias) for u, v, bias in expression.iter_quadratic()]
        if terms:
            self.add_terms(function, *zip(*terms, strict=True))

    def add_constraint(self, name: str, comparison: Any) -> None:
        lhs, sense, side = comparison.lhs, comparison.sense.value, comparison.rhs - comparison.lhs.offset
        (row,) = self.builder.add_rows([name], -np.inf if sense == "<=" else side, np.inf if sense == ">=" else side)
        self.add_expression(row, lhs)
        if not lhs.is_soft():
            return
        for sign in {"<=": [-1.0], ">=": [1.0], "==": [-1.0, 1.0]}[sense]:
            (miss,) = self.builder.add_variables([f"the violation of {name}"], 0.0, np.inf)
            self.builder.add_terms(row, miss, ONE, sign)
            self.builder.add_terms(OBJECTIVE, miss, {"linear": ONE, "quadratic": miss}[lhs.penalty()], lhs.weight())

    def _start(self, sample: object) -> dict[int, float]:
        if not isinstance(sample, Mapping):
            raise InputError(f"start must map labels to values, not be a {type(sample).__name__}")
        start = {}
        for label, value in sample.items():
            if (number := self._numbers.get(label)) is None:
                raise InputError(f"start names {quoted(str(label))}, which is not a variable of the model")
            start[number] = {-1: 0, 1: 1}.get(value, 0.5) if self._shift[number] else value
        return start

    def solve(self, offset: float, options: dict[str, Any]) -> tuple[Floats, dict[str, Any]]:
        """The samples, and what else is known. The offset is left out of the search, where it blurs the gap."""
        if not np.isfinite(offset):
            raise InputError("the model's offset is infinite or NaN")
        if options.get("gap") is None and "limits/gap" not in load(options.get("settings")):
            options["gap"] = 0.0
        if (reads := options.pop("num_reads", None)) is not None:
            if not isinstance(reads, Integral) or isinstance(reads, bool) or reads < 1:
                raise InputError(f"num_reads must be a whole number from 1 on, not {quoted(str(reads))}")
            if options.get("solutions") not in (None, reads):
                raise InputError("num_reads and solutions mean the same, and must not differ")
            options["solutions"] = reads
        start = options.pop("start", None)
        result = (answer := self.builder.solve(options, None if start is None else self._start(start))).result
        info = {field.name: getattr(result, field.name) for field in fields(result) if field.name != "solution"}
        info["status"] = str(result.status)
        for name in ("objective", "bound", "root_bound"):
            info[name] = None if info[name] is None else info[name] + offset
        size = len(self.labels)
        points = [answer.vector(found.solution)[:size] for found in result.solutions]
        return self._shift[:-1] + self._slope[:-1] * np.reshape(points, (len(points), size)), info


def _of_bqm(bqm: Any) -> _Translation:
    labels = list(bqm.variables)
    model = _Translation(labels, [bqm.vartype] * len(labels), min(bqm.vartype.value), 1)
    linear, quadratic, _ = bqm.to_numpy_vectors(labels)
    model.add_terms(OBJECTIVE, np.arange(len(labels)), ONE, linear)
    model.add_terms(OBJECTIVE, *quadratic)
    return model


def _of_cqm(cqm: Any) -> _Translation:
    labels = list(cqm.variables)
    vartypes, lower, upper = (list(map(of, labels)) for of in (cqm.vartype, cqm.lower_bound, cqm.upper_bound))
    model = _Translation(labels, vartypes, lower, upper)
    model.add_expression(OBJECTIVE, cqm.objective)
    for label, comparison in cqm.constraints.items():
        model.add_constraint(str(label), comparison)
    return model


def builder_of(cqm: Any) -> Builder:
    if not isinstance(cqm, dimod.ConstrainedQuadraticModel):
        raise InputError(
            f"of dimod's models, only a ConstrainedQuadraticModel can be infeasible, not a {type(cqm).__name__}"
        )
    return _of_cqm(cqm).builder


class Sampler(dimod.Sampler):
    """Returns a sample of least energy, or the `num_reads` best.

    The sample set's `info` has the `status` and the proved `bound`. The other
    parameters are the options of `scip_gtri.solve`, but `gap` is zero unless it is given.
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in (*OPTIONS, "num_reads")}

    @property
    def properties(self) -> dict[str, Any]:
        return {"version": __version__}

    def sample(self, bqm: Any, **parameters: Any) -> Any:
        """Solve a binary quadratic model. `sample_ising` and `sample_qubo` come here too."""
        if not isinstance(bqm, dimod.BinaryQuadraticModel):
            raise InputError(f"sample takes a BinaryQuadraticModel, not a {type(bqm).__name__}; see also sample_cqm")
        model = _of_bqm(bqm)
        samples, info = model.solve(float(bqm.offset), self.remove_unknown_kwargs(**parameters))
        return dimod.SampleSet.from_samples_bqm((samples.astype(np.int8), model.labels), bqm, info=info)

    def sample_cqm(self, cqm: Any, **parameters: Any) -> Any:
        """Solve a constrained quadratic model. If it is infeasible or unbounded, there is no sample."""
        if not isinstance(cqm, dimod.ConstrainedQuadraticModel):
            raise InputError(f"sample_cqm takes a ConstrainedQuadraticModel, not a {type(cqm).__name__}")
        model = _of_cqm(cqm)
        samples, info = model.solve(float(cqm.objective.offset), self.remove_unknown_kwargs(**parameters))
        return dimod.SampleSet.from_samples_cqm((samples, model.labels), cqm, atol=FEASTOL, info=info)
