"""CVXPY's expressions as quadratic functions. Its own reductions would refuse those that are not convex.

The entries of an array are numbered row by row.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from scip_gtri.errors import InputError
from scip_gtri.modelling.atoms import Atoms
from scip_gtri.modelling.functions import Functions
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.messages import quoted

_atoms = cp.atoms.affine
_REARRANGING = (
    _atoms.broadcast_to.broadcast_to,
    _atoms.concatenate.Concatenate,
    _atoms.hstack.Hstack,
    _atoms.index.index,
    _atoms.index.special_index,
    _atoms.promote.Promote,
    _atoms.reshape.reshape,
    _atoms.transpose.transpose,
    _atoms.upper_tri.upper_tri,
    _atoms.vstack.Vstack,
    diag_mat,
    diag_vec,
)
_WITH_NEW_VARIABLES = (cp.abs, cp.huber, cp.max, cp.min, cp.norm1, cp.norm_inf, cp.sum_largest, Pnorm)
_LINEAR_IN_EACH = (cp.conv, cp.convolve, cp.cumsum, cp.kron)


def _refusal(node: Any, reason: str) -> InputError:
    return InputError(f"{quoted(str(node))} is not quadratic: {reason}")


def _numbered(shape: tuple[int, ...]) -> Ints:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _dense(value: Any) -> Floats:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, float)


def _is_constant(node: Any) -> bool:
    return not node.variables()


def _value(node: Any) -> Any:
    for parameter in node.parameters():
        if parameter.value is None:
            raise InputError(f"the parameter {quoted(parameter.name())} has no value")
    if node.is_complex():
        raise InputError(f"{quoted(str(node))} is complex; only real models can be solved")
    return node.value


def _entries(node: Any, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(_dense(_value(node)).reshape(node.shape), shape).ravel()


def targets_of(shape: tuple[int, ...], axis: Any) -> Ints:
    """For each entry, the number of the sum along the axes to which it belongs."""
    sums = np.zeros(shape, bool).any(axis=axis, keepdims=True)
    return np.broadcast_to(_numbered(sums.shape), shape).ravel()


class Expander:
    def __init__(self, variables: Mapping[int, Functions], atoms: Atoms) -> None:
        """`variables` has the entries of each, by its id."""
        self._variables, self.atoms = variables, atoms
        self._seen: dict[int, tuple[Any, Functions]] = {}
        """Expressions share their parts. Each is kept alive here, so that its address stays its own."""

    def __call__(self, node: Any) -> Functions:
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._expand(node)
        return self._seen[id(node)][1]

    def _expand(self, node: Any) -> Functions:
        if isinstance(node, cp.Variable):
            return self._variables[node.id]
        if node.size == 0:
            return Functions.constants([])
        if _is_constant(node):
            return Functions.constants(_entries(node, node.shape))
        match node:
            case AddExpression():
                return Functions.sum([self._spread(part, node.shape) for part in node.args])
            case NegExpression():
                return self(node.args[0]).scaled(-1.0)
            case Wrap() | cp.real() | cp.conj():
                return self(node.args[0])
            case Sum():
                return self._summed(node.args[0], targets_of(node.args[0].shape, node.axis), node.size)
            case Trace() if node.args[0].ndim == 2:
                diagonal = self(node.args[0]).taken(np.diagonal(_numbered(node.args[0].shape)))
                return diagonal.added_into(np.zeros(diagonal.count, int), 1)
            case multiply() | Power():
                return self._summed(node, np.arange(node.size), node.size)
            case MulExpression():
                return self._matrix_product(node)
            case DivExpression():
                return self._spread(node.args[0], node.shape).scaled(1 / self._divisor(node))
            case QuadForm():
                x, matrix = self(node.args[0]), sparse.csr_array(_value(node.args[1]))
                return self._times(node, x, x.mapped(matrix), np.zeros(x.count, int), 1)
            case cp.quad_over_lin():
                if ((divisor := self._divisor(node)) < 0).any():
                    raise InputError(f"{quoted(str(node))} is not defined for a negative divisor")
                return self._squares(node).scaled(1 / divisor)
        if isinstance(node, _REARRANGING):
            return self._rearranged(node)
        if isinstance(node, _LINEAR_IN_EACH):
            return self._probed(node)
        return self._atom(node)

    def _atom(self, node: Any) -> Functions:
        atoms, count, each = self.atoms, node.size, np.arange(node.size)
        sign = -1.0 if isinstance(node, cp.min | cp.minimum) else 1.0
        if isinstance(node, cp.maximum | cp.minimum):
            entries = Functions.joined([self._spread(part, node.shape) for part in node.args]).scaled(sign)
            return atoms.maximum(entries, np.tile(each, len(node.args)), count).scaled(sign)
        if not isinstance(node, _WITH_NEW_VARIABLES) or (isinstance(node, Pnorm) and node.p != 2):
            hint = "; of the norms, 1, 2 and inf are taken" if isinstance(node, Pnorm) else ""
            raise _refusal(node, f"it uses the atom {type(node).__name__}{hint}")
        entries = self(node.args[0])
        if isinstance(node, cp.abs):
            return atoms.largest_size(entries, each, count)
        if isinstance(node, cp.huber):
            return atoms.huber(entries, float(_value(node.M)))
        targets = targets_of(node.args[0].shape, node.axis)
        match node:
            case cp.max() | cp.min():
                return atoms.maximum(entries.scaled(sign), targets, count).scaled(sign)
            case cp.norm1():
                return atoms.largest_size(entries, np.arange(entries.count), entries.count).added_into(targets, count)
            case cp.norm_inf():
                return atoms.largest_size(entries, targets, count)
            case cp.sum_largest():
                return atoms.sum_largest(entries, targets, count, float(node.k))
        return atoms.norm(entries, targets, count)

    def _spread(self, node: Any, shape: tuple[int, ...]) -> Functions:
        if node.shape == shape:
            return self(node)
        return self(node).taken(np.broadcast_to(_numbered(node.shape), shape).ravel())

    def _divisor(self, node: Any) -> Floats:
        if not _is_constant(divisor := node.args[1]):
            raise _refusal(node, "it divides by a variable")
        values = _dense(_value(divisor)).ravel() if divisor.size == 1 else _entries(divisor, node.shape)
        if not values.all():
            raise InputError(f"{quoted(str(node))} divides by zero")
        return values

    def _times(self, node: Any, left: Functions, right: Functions, targets: Ints, count: int) -> Functions:
        if not (left.is_affine and right.is_affine):
            raise _refusal(node, "its degree is more than two")
        return left.times(right, targets, count)

    def _squares(self, node: Any) -> Functions:
        """The sums of the squares of an atom's first argument, along its axis."""
        inner = self(node.args[0])
        return self._times(node, inner, inner, targets_of(node.args[0].shape, node.axis), node.size)

    def _summed(self, node: Any, targets: Ints, count: int) -> Functions:
        """Sums of entries. Products are added up as they are formed, since each alone may be a full matrix."""
        if _is_constant(node) or not isinstance(node, multiply | Power):
            return self(node).added_into(targets, count)
        if isinstance(node, Power):
            return self._power(node, targets, count)
        for factor, other in (node.args, node.args[::-1]):
            if _is_constant(factor):
                return self._spread(other, node.shape).scaled(_entries(factor, node.shape)).added_into(targets, count)
        left, right = (self._spread(factor, node.shape) for factor in node.args)
        return self._times(node, left, right, targets, count)

    def _power(self, node: Any, targets: Ints, count: int) -> Functions:
        base, exponent = node.args[0], float(_value(node.p))
        if exponent == 0:
            return Functions.constants(np.ones(node.size)).added_into(targets, count)
        if exponent == 1:
            return self(base).added_into(targets, count)
        if exponent != 2:
            raise _refusal(node, f"it has the power {exponent:g}")
        if isinstance(base, Pnorm) and base.p == 2:
            return self._squares(base).added_into(targets, count)
        return self._times(node, self(base), self(base), targets, count)

    def _matrix_product(self, node: Any) -> Functions:
        left, right = node.args
        if not (1 <= left.ndim <= 2 and 1 <= right.ndim <= 2):
            raise InputError(f"{quoted(str(node))} multiplies stacks of matrices; write a product for each")
        inner = left.shape[-1]
        rows, columns = left.size // inner, right.size // inner
        if _is_constant(left):
            matrix = sparse.coo_array(_value(left).reshape(rows, inner))
            return self(right).mapped(sparse.kron(matrix, sparse.eye_array(columns), "csr"))
        if _is_constant(right):
            matrix = sparse.coo_array(_value(right).reshape(inner, columns))
            return self(left).mapped(sparse.kron(sparse.eye_array(rows), matrix.T, "csr"))
        i, k, j = np.indices((rows, inner, columns)).reshape(3, -1)
        factors = self(left).taken(i * inner + k), self(right).taken(k * columns + j)
        return self._times(node, *factors, i * columns + j, node.size)

    def _rearranged(self, node: Any) -> Functions:
        """The atom is applied to its entries' numbers, counted from 1 since it may fill in zeros."""
        numbers, first = [], 1.0
        for part in node.args:
            numbers.append(first + _numbered(part.shape))
            first += part.size
        chosen = _dense(node.numeric(numbers)).ravel().astype(int) - 1
        return Functions.joined([self(part) for part in node.args]).taken(chosen)

    def _probed(self, node: Any) -> Functions:
        """The atom's matrix is found by applying it to unit vectors."""
        varying = [part for part in node.args if not _is_constant(part)]
        if len(varying) != 1:
            raise InputError(f"{quoted(str(node))} has variables in both arguments of {type(node).__name__}")
        unit = np.zeros(varying[0].shape)
        values = [_dense(_value(part)) if _is_constant(part) else unit for part in node.args]
        columns = []
        for entry in range(unit.size):
            unit.flat[entry] = 1.0
            columns.append(sparse.coo_array(_dense(node.numeric(values)).reshape(-1, 1)))
            unit.flat[entry] = 0.0
        return self(varying[0]).mapped(sparse.hstack(columns, "csr"))
