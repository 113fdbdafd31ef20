"""From the parameters under `relaxing/gtri/` to a back end and a node bounder."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.structure import has_convex_objective
from scip_gtri.relaxation.backends.availability import mosek_obstacle, require
from scip_gtri.relaxation.backends.base import Backend
from scip_gtri.relaxation.bounder import Bounder, Setting
from scip_gtri.relaxation.dense.admm import Admm
from scip_gtri.relaxation.dense.node import NodeBounder, Options
from scip_gtri.support.arrays import Floats

if TYPE_CHECKING:
    from scip_gtri.relaxation.backends.cutting_planes import CuttingPlanes
    from scip_gtri.relaxation.backends.program import ProgramSolver
    from scip_gtri.relaxation.low_rank.bounder import LowRankBounder


def _load(module: str) -> Any:
    """All solvers but the built-in engine are slow to import."""
    return import_module(f"scip_gtri.relaxation.{module}")


@dataclass(frozen=True)
class Configuration:
    problem: Qcqp
    parameter: Callable[[str], Any]
    """Looks a parameter up by its full name."""

    def __getitem__(self, key: str) -> Any:
        return self.parameter(f"relaxing/gtri/{key}")

    @property
    def engine(self) -> str:
        """What solves the SDPs, be it as the bundle method's oracle."""
        require(self["backend"], self["oracle"])
        engine: str = self["oracle"] if self["backend"] == "bundle" else self["backend"]
        return engine if engine != "auto" else "admm" if mosek_obstacle() else "mosek"

    @property
    def _global_lower(self) -> Floats | None:
        return self.problem.box.lower if self["form"] == "paper" else None

    def describe(self, method: str) -> str:
        """Which solvers do the work, where the method's name does not tell; else nothing."""
        engine = {"admm": "the built-in engine (admm)", "clarabel": "Clarabel", "mosek": "MOSEK"}.get(
            self.engine, self.engine
        )
        nodes = (
            f" {'MOSEK' if self.engine == 'mosek' else 'Clarabel'} solves the QP at each node."
            if method == "qcr"
            else ""
        )
        if self["backend"] != "bundle":
            return nodes and f"The root SDP is solved by {engine}.{nodes}"
        why = (
            ", as MOSEK is not installed or not licensed" if self["oracle"] == "auto" and self.engine == "admm" else ""
        )
        return f"The root SDP is solved by the bundle method; its oracle is {engine}{why}.{nodes}"

    @property
    def program_solver(self) -> ProgramSolver:
        """The interior-point solver, for what the engine does not take."""
        solver: ProgramSolver = _load(f"backends.{'clarabel' if self.engine == 'admm' else self.engine}").solve_program
        return solver

    def polyhedral(self) -> CuttingPlanes:
        """The solver for LPs and QPs."""
        return _load("backends.cutting_planes").CuttingPlanes(self.program_solver, self._global_lower)

    def semidefinite(self) -> Backend:
        engine = Admm() if self.engine == "admm" else self.polyhedral()
        if self["backend"] != "bundle":
            return engine
        limits = self["bundlecount"], self["bundleshare"], self["bundlesteps"]
        return _load("paper.bundle").Bundle(engine, *limits, self._global_lower)

    def low_rank(self, setting: Setting, with_cuts: bool) -> LowRankBounder:
        with_cuts = with_cuts and self["mccormick"] and self["triangles"]
        return _load("low_rank.bounder").LowRankBounder(self.problem, with_cuts, setting.stopped, setting.gate)

    def with_low_rank_first(self, engine: NodeBounder, setting: Setting) -> Bounder:
        return _load("low_rank.bounder").LowRankFirst(self.low_rank(setting, with_cuts=False), engine)

    def bounder(self, method: str, setting: Setting) -> NodeBounder:
        if solvers := self.describe(method):
            setting.say(solvers)
        options = Options(
            mccormick=self["mccormick"],
            triangles=self["triangles"],
            pentagons=self["pentagons"] and self["triangles"],
            multiply_rows=self["multiplyrows"],
            pinning=self["pinning"],
            reduction=self["reduction"],
            iterations=self["iterations"],
            root_iterations=self["rootiterations"],
            midpull=self.parameter("branching/gtri/midpull"),
        )
        backend = self.semidefinite()
        if method == "qcr":
            backend = _load("paper.qcr").Qcr(backend, self.polyhedral())
            options = replace(options, pentagons=False, multiply_rows=False, pinning=False, reduction=False)
        elif self["backend"] == "admm" and setting.record is None and has_convex_objective(self.problem):
            backend = _load("dense.convex_first").ConvexFirst(backend, _load("backends.clarabel").solve_program)
        return NodeBounder(self.problem, backend, options, setting.stopped, setting.gate, setting.record)
