"""Writing a proof as the search goes. docs/proofs.md specifies the format."""

import gzip
import json
import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.problem.checksum import checksum
from scip_gtri.problem.narrowing import TWO_ENDS, Rule
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE, Box
from scip_gtri.proof.planning import ends_of, plan_for_proof
from scip_gtri.relaxation.certificate import as_stated
from scip_gtri.relaxation.dense import secants
from scip_gtri.relaxation.dense.strengthening import products_among
from scip_gtri.relaxation.record import Record
from scip_gtri.relaxation.sdp import Multipliers, Sdp
from scip_gtri.result import Status
from scip_gtri.search.method import Plan
from scip_gtri.search.structure import Structure
from scip_gtri.search.verdict import Outcome
from scip_gtri.support.arrays import EPSILON, Floats, Ints


def _sparse(values: Floats, places: Ints | None = None) -> dict[str, list[Any]]:
    used = np.flatnonzero(values)
    return {"at": (used if places is None else places[used]).tolist(), "values": values[used].tolist()}


def _cuts(entry: Ints, members: Ints, negative: Ints, weights: Floats) -> dict[str, Any]:
    """`entry` gives the proof's number for each row of the moment matrix."""
    signed = (entry[members] * (1 - 2 * negative))[weights > 0]
    return {"size": members.shape[1], "members": signed.ravel().tolist(), "weights": weights[weights > 0].tolist()}


def _products(sdp: Sdp, weights: Floats, of_equalities: Floats) -> list[dict[str, Any]]:
    chosen, row, upper, variable, sign = products_among(sdp.rows.keys)
    weights, size, found = weights[chosen], len(sdp.frame.center), []
    for key in sorted(set((2 * row + upper)[weights > 0].tolist())):
        own = (2 * row + upper == key) * weights
        slopes = np.bincount(variable, own * sign, size)
        spare = max(float(own.sum() - np.abs(slopes).sum()), 0.0)
        found.append({"row": key // 2, "side": "upper" if key % 2 else "lower", "constant": spare, **_sparse(slopes)})
    if sdp.equalities is not None:
        for key, column in zip(sdp.equalities.keys.tolist(), of_equalities.T, strict=True):
            found.append({"row": key, "side": "equal", "constant": column[0], **_sparse(column[1:], sdp.frame.block)})
    return found


class Writer(Record):
    """The file appears only once it is complete."""

    def __init__(self, path: str | os.PathLike[str], problem: Problem) -> None:
        self.path, self.problem = Path(path).resolve(), problem
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"cannot write {path}: a proof needs a regular file")
        self._draft = self.path.with_name(f".{uuid.uuid4().hex}.tmp")
        self._stream = gzip.open(self._draft, "xt", 1) if self.path.suffix == ".gz" else self._draft.open("x")  # noqa: SIM115
        self._boxes: dict[int, Box] = {}
        self._node, self._is_divided = 0, False
        self._write({"kind": "scip-gtri proof", "format": 1, "model": checksum(problem.qcqp, problem.maximize)})

    def _write(self, step: dict[str, Any]) -> None:
        try:
            self._stream.write(json.dumps(step, separators=(",", ":"), allow_nan=False) + "\n")
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None

    def plan(self, structure: Structure) -> Plan:
        plan, steps = plan_for_proof(structure)
        for step in steps:
            self._write(step)
        self._rewritten, self._boxes[1] = plan.chain.problem, plan.chain.problem.box
        return plan

    def enter(self, node: int) -> Box | None:
        if node != self._node:
            self._node, self._box = node, self._boxes.pop(node)
            self._write({"step": "node", "node": node})
        return self._box

    def empty(self, row: int) -> None:
        self._write({"step": "empty", "row": row})

    def bound(
        self, sdp: Sdp, multipliers: Multipliers, certified: float, pins: Floats, rates: Floats | None = None
    ) -> None:
        parts = multipliers.rows, multipliers.diagonal, multipliers.weights, multipliers.pentagon_weights
        if not np.abs(np.concatenate(parts)).max() < 1e150:
            return  # these have certified nothing
        rows, block, codes, larger = sdp.rows, sdp.frame.block, multipliers.cuts, multipliers.pentagons
        weights = np.where(np.isfinite(np.where(multipliers.rows > 0, rows.lower, rows.upper)), multipliers.rows, 0.0)
        own, problem = rows.keys < self._rewritten.function_count, self._rewritten
        # A side that the model lacks stands in the relaxation only for what the box implies.
        has_side = np.isfinite(np.where(weights[own] > 0, problem.lhs[rows.keys[own]], problem.rhs[rows.keys[own]]))
        is_secant, variable, step = secants.among(rows.keys, self._box.lower)
        diagonal = np.where(sdp.binary, -multipliers.diagonal, np.maximum(-multipliers.diagonal, 0.0))
        corner, of_equalities = as_stated(sdp, multipliers)
        entry, fives = np.append(1, block + 2), larger[:, None] >> np.arange(48, -1, -12)
        threes = np.column_stack([codes >> 26, codes >> 14 & 4095, codes >> 2 & 4095])
        self._write(
            {
                "step": "bound",
                "pins": _sparse(pins),
                "rates": None if rates is None else _sparse(rates),
                "rows": _sparse(weights[own] * has_side, rows.keys[own]),
                "secants": {"at": variable.tolist(), "steps": step.tolist(), "values": weights[is_secant].tolist()},
                "products": _products(sdp, weights, of_equalities),
                "corner": corner,
                "empty": bool(certified == np.inf),
                "squares": _sparse(diagonal[1:], block),
                "cuts": [
                    _cuts(entry, threes, np.column_stack([0 * codes, codes & 1, codes >> 1 & 1]), multipliers.weights),
                    _cuts(entry, (fives & 4095) >> 1, fives & 1, multipliers.pentagon_weights / 2),
                ],
            }
        )

    def narrow(self, box: Box, pins: Floats | None = None) -> None:
        if not np.array_equal(box, self._box):
            self._write({"step": "narrow", "pins": None if pins is None else _sparse(pins), **ends_of(box)})
            self._box, self._is_divided = box, True

    def split(self, variable: int, rule: Rule, pieces: Sequence[Box], nodes: Sequence[int]) -> None:
        self._is_divided = True
        self._boxes.update(zip(nodes, pieces, strict=True))
        where = {} if rule == TWO_ENDS else {"point": pieces[0].upper[variable]}
        self._write({"step": "split" if where else "ends", "variable": variable, **where, "nodes": list(nodes)})

    def _bound_by_terms(self) -> float:
        """State the bound that the box alone gives. A solve that stops before its first would claim nothing."""
        self.enter(1)
        nothing, problem = _sparse(np.zeros(0)), self._rewritten
        vectors = {"pins": nothing, "rows": nothing, "squares": nothing, "secants": {**nothing, "steps": []}}
        rest: dict[str, Any] = {"rates": None, "products": [], "cuts": [], "corner": 0.0, "empty": False}
        self._write({"step": "bound", **vectors, **rest})
        size = problem.magnitudes(np.where(problem.box.finite, problem.box.extent, 0.0))[0]
        return float(problem.offset - size - (len(problem.coef) + 6) * EPSILON * (size + abs(problem.offset)))

    def finish(self, outcome: Outcome) -> None:
        bound, point, model = outcome.bound, outcome.point, self.problem.qcqp
        if bound == -np.inf and outcome.status != Status.INFEASIBLE and not self._is_divided:
            bound = self._bound_by_terms()
        if point is not None:  # a bound that meets the solution's value has that value's rounding error
            sizes, (variables, others, costs) = model.magnitudes(point.x), model.terms(0)
            # An epigraph variable passes on that of its row.
            costs = np.bincount(variables, np.abs(costs) * (others == ONE), model.size) * ~model.box.finite
            passed = (sizes[model.owner] * costs[model.left] / np.abs(model.coef))[
                (model.owner > 0) & (model.right == ONE)
            ]
            size = sizes[0] + abs(model.offset) + passed.max(initial=0.0)
            bound = min(bound, point.value - (model.size + 6) * EPSILON * size)
        claim = {"infeasible": outcome.status == Status.INFEASIBLE, "bound": bound if np.isfinite(bound) else None}
        self._write({"step": "end", **claim, "solution": None if point is None else point.x.tolist()})
        self._stream.close()
        self._draft.replace(self.path)

    def close(self) -> None:
        self._stream.close()
        self._draft.unlink(missing_ok=True)
