"""Compiling every kernel ahead, by solving small models that between them need all."""

import compileall
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scip_gtri.api.solving import solve
from scip_gtri.api.sources import model_of
from scip_gtri.problem import generate
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.relaxation.dense.admm.corner import CornerEngine
from scip_gtri.relaxation.dense.admm.engine import Engine
from scip_gtri.relaxation.dense.lifting import lift
from scip_gtri.relaxation.dense.strengthening import strengthen
from scip_gtri.scip.extraction import extract

_SCANNED = 90
"""Enough variables for a SCIP model's terms to be read by a kernel."""


def _with_sums(size: int, lines: np.ndarray, integer: bool, least: float = 1.0) -> Qcqp:
    rows = [Row(Terms.dense(np.zeros((size, size)), line), least, 1.0) for line in lines]
    box = Box(np.zeros(size), np.ones(size))
    return Qcqp.build(generate.boxqp(size, 1.0, 1).terms(0), rows, box, np.full(size, integer))


def _named(qcqp: Qcqp) -> Problem:
    return Problem(qcqp, [f"x{i}" for i in range(qcqp.size)], [f"c{i}" for i in range(1, qcqp.function_count)])


def _models() -> Iterator[tuple[Qcqp, dict[str, Any]]]:
    rows, box = generate.unitbox(25, 25, 1.0, 1), generate.boxqp(70, 1.0, 1)
    yield rows, {}
    yield replace(box, integer=np.ones(70, bool)), {"relaxing/gtri/rootiterations": 60}
    yield _with_sums(12, np.ones((1, 12)), False), {}
    yield _with_sums(25, np.vstack([np.repeat(np.eye(5), 5, axis=1), np.tile(np.eye(5), 5)]), True), {}
    yield rows, {"relaxing/gtri/maxorder": 10}
    yield replace(generate.boxqp(40, 0.2, 1), integer=np.ones(40, bool)), {"gtri/method": "cycles"}
    yield _with_sums(12, np.ones((1, 12)), True), {}
    yield _with_sums(12, np.ones((1, 12)), False, least=0.5), {}
    yield generate.boxqp(15, 0.4, 1), {"gtri/method": "cuts"}
    yield generate.unitbox(10, 10, 1.0, 1), {"gtri/method": "qcr"}
    yield generate.boxqp(8, 1.0, 1), {"relaxing/gtri/backend": "clarabel"}


def compile_all() -> None:
    compileall.compile_dir(Path(__file__).parent.parent, quiet=2)
    for qcqp, settings in _models():
        solve(_named(qcqp), node_limit=4, settings={"gtri/method": "sdp"} | settings)
    simplex = _with_sums(12, np.ones((1, 12)), False)
    sdp = strengthen(simplex, lift(simplex, simplex.box), multiply_rows=True)
    for engine in (Engine(sdp, None), CornerEngine(sdp, None)):
        engine.advance(1)
        engine.refresh(precise=True)
        engine.advance(1)
    extract(model_of(_named(generate.boxqp(_SCANNED, 1.0, 1))))
