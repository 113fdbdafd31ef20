"""The relaxations of a model's entire box, without a tree."""

from collections.abc import Callable
from dataclasses import replace
from math import comb
from typing import Any

import numpy as np

from scip_gtri.cuts.general import paper_offsets
from scip_gtri.cuts.triangles import is_triangle
from scip_gtri.errors import InputError
from scip_gtri.formats.lp_writer import format_lp, portable_names
from scip_gtri.heuristics.search import LocalSearch
from scip_gtri.methods import chordal
from scip_gtri.methods.sdp import too_large
from scip_gtri.presolve.catalogue import switched_off
from scip_gtri.presolve.step import Context
from scip_gtri.problem.cliques import chordal_cliques
from scip_gtri.problem.narrowing import Gate
from scip_gtri.problem.problem import Problem
from scip_gtri.relaxation.backends.base import Goal
from scip_gtri.relaxation.bounder import Setting
from scip_gtri.relaxation.configure import Configuration
from scip_gtri.relaxation.dense.lifting import lift
from scip_gtri.relaxation.paper.convex_qp import convex_qp, every_triangle
from scip_gtri.relaxation.paper.qcr import Convexification
from scip_gtri.relaxation.sdp import Allowance, Sdp, Solution, packing
from scip_gtri.scip.parameters import CHORDAL, RELAXATIONS
from scip_gtri.search.original import Original
from scip_gtri.search.structure import Structure
from scip_gtri.support.arrays import Floats
from scip_gtri.support.messages import did_you_mean, warn
from scip_gtri.support.threads import single_threaded
from scip_gtri.support.tolerances import ABSOLUTE_GAP, DEFAULT_GAP

_ACCURACY = 1e-5
_ITERATIONS = 200_000
_MAX_WRITTEN_TRIANGLES = 1_000_000


class Root:
    """A model's root box, before any presolve."""

    def __init__(self, source: Problem, parameter: Callable[[str], Any]) -> None:
        self.source, self.original = source, Original.of(source, parameter("numerics/feastol"))
        self.chain = Structure(self.original, parameter, Context(switched_off=switched_off(parameter))).with_bounds
        self.problem = problem = self.chain.problem
        self.parameter = parameter
        if (missing := (problem.quadratic | problem.in_objective) & ~problem.box.finite).any():
            raise InputError(f"the relaxation needs finite bounds on {source.listed(missing)}, and the rows imply none")
        self.rows = ~problem.functions_with(~problem.box.finite)
        if source.foreign:
            warn(f"left out of the relaxation: {source.foreign} constraints")
        if not self.rows.all():
            warn(f"left out of the bound: the rows that hold the unbounded {source.listed(~problem.box.finite)}")
        self.configuration = Configuration(problem, parameter)

    def solve(self, relaxation: str) -> tuple[Sdp, Solution | None]:
        """The relaxation and its solution, or None if it is proved infeasible."""
        if relaxation not in RELAXATIONS:
            hint = did_you_mean(relaxation, known := (*RELAXATIONS, CHORDAL))
            raise InputError(f"unknown relaxation {relaxation!r} (known: {', '.join(known)}){hint}")
        if reason := too_large(self.problem, self.parameter):
            raise InputError(f"the model is too large for a root relaxation: {reason}; if it is sparse, try {CHORDAL}")
        sdp = replace(
            lift(self.problem, self.problem.box, self.rows),
            mccormick=relaxation != "shor",
            triangles=relaxation.endswith("tri"),
            allowance=Allowance(DEFAULT_GAP, ABSOLUTE_GAP),
        )
        goal = Goal(accuracy=_ACCURACY, iterations=_ITERATIONS)
        if sdp.empty:
            return sdp, None
        with single_threaded():
            if relaxation.startswith("shor"):
                solution = self.configuration.semidefinite().solve(sdp, None, goal)
            else:
                solution = self.configuration.polyhedral().solve(sdp, None, goal, np.zeros((len(sdp.frame.block),) * 2))
        if solution.bound == np.inf:
            return sdp, None
        if not solution.converged:
            warn(f"the {relaxation} bound is valid, but the back end stopped short of the relaxation's value")
        return sdp, solution

    def _bound_on_cliques(self) -> float:
        problem = self.problem
        if self.original.is_empty:
            return np.inf
        if (cliques := chordal_cliques(problem, chordal.MAX_CLIQUE)) is None:
            raise InputError(f"the model is too dense for the relaxation {CHORDAL}: {chordal.TOO_LARGE}")
        setting = Setting(problem, self.parameter, lambda: False, Gate(problem.integer), data=cliques)
        with single_threaded():
            return chordal.bounder(setting).value(Allowance(DEFAULT_GAP, ABSOLUTE_GAP))

    def bound(self, relaxation: str) -> float:
        if relaxation == CHORDAL:
            return self.source.sense * self._bound_on_cliques()
        solution = self.solve(relaxation)[1]
        return self.source.sense * (np.inf if solution is None else float(solution.bound))

    def local_optimum(self) -> float | None:
        """The best value that a short local search finds, to measure gaps against."""
        search, best = LocalSearch(self.problem, 0, 150, lambda: False), np.inf
        for _ in range(10):
            x = search.improve(search.random_points(20), np.zeros(self.problem.function_count), best)
            if x is not None and (point := self.original.checked(self.chain.postsolve(x), repair=True)) is not None:
                best = min(best, self.original.value(point))
        return None if best == np.inf or self.source.foreign else self.source.sense * best

    def reformulation(self, all_triangles: bool) -> tuple[tuple[str, ...], Floats, float, str]:
        """The variables in products, S0*, the bound, and (P*) as an LP file."""
        source, problem, configuration = self.source, self.problem, self.configuration
        with_triangles = configuration["mccormick"] and configuration["triangles"]
        sdp, solution = self.solve(
            "shor+rlt+tri" if with_triangles else "shor+rlt" if configuration["mccormick"] else "shor"
        )
        if solution is None:
            raise InputError("the model is infeasible, as its root relaxation proves, so there is no reformulation")
        frame, convexification = sdp.frame, Convexification.from_dual(sdp, solution.proof)
        codes = solution.proof.cuts[is_triangle(solution.proof.cuts)]
        if all_triangles and with_triangles:
            if (count := 4 * comb(len(frame.block), 3)) > _MAX_WRITTEN_TRIANGLES:
                raise InputError(
                    f"the model has {count:,} triangles, and at most {_MAX_WRITTEN_TRIANGLES:,} are written"
                )
            codes = every_triangle(frame.order)
        offsets = paper_offsets(problem.box, problem.box.lower) if configuration["form"] == "paper" else None
        qp = convex_qp(problem, frame, convexification, codes, offsets)

        names, tables = list(source.names), packing(len(frame.block))
        products = [
            f"Y_{names[frame.block[j]]}_{names[frame.block[i]]}" for i, j in zip(tables.row, tables.column, strict=True)
        ]
        written = portable_names(names + products)
        bound = source.sense * float(solution.bound)
        comments = [
            f"The convex relaxation (P*), written by scip-gtri. Y_a_b stands for a * b. Certified bound: {bound!r}"
        ]
        comments += [f"{new} is {old!a}" for new, old in zip(written, names, strict=False) if new != old]
        return (
            tuple(names[i] for i in frame.block),
            convexification.matrix,
            bound,
            format_lp(qp, written, source.sense < 0, comments),
        )
