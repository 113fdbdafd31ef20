"""Importing this module gives both of Pyomo's solver factories the solver "scip_gtri"."""

import io
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from scip_gtri import __version__
from scip_gtri.formats.output import check_writable
from scip_gtri.modelling.builder import Answer, Builder
from scip_gtri.modelling.options import from_flat
from scip_gtri.result import Status
from scip_gtri.support.extras import importing_extra

with importing_extra("pyomo"):
    from pyomo.common.collections import ComponentMap
    from pyomo.common.config import Bool, ConfigValue
    from pyomo.common.timing import HierarchicalTimer
    from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
    from pyomo.contrib.solver.common.config import BranchAndBoundConfig
    from pyomo.contrib.solver.common.factory import SolverFactory
    from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
    from pyomo.contrib.solver.common.solution_loader import SolutionLoader
    from pyomo.contrib.solver.common.util import (
        NoDualsError,
        NoOptimalSolutionError,
        NoReducedCostsError,
        NoSolutionError,
    )
    from pyomo.core.staleflag import StaleFlagManager

    from scip_gtri.modelling.pyomo_model import Translation

__all__: list[str] = []

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.INFEASIBLE_OR_UNBOUNDED: TerminationCondition.infeasibleOrUnbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.MEMORY_LIMIT: TerminationCondition.interrupted,
    Status.OTHER_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.INACCURATE: TerminationCondition.unknown,
}


class _Log(io.StringIO):
    """Keeps the log for the results, and passes it on to the streams of `tee`."""

    def __init__(self, streams: Sequence[Any]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            stream.flush()
        return super().write(text)


class _Loader(SolutionLoader):
    """The solutions have the ids 0, 1, ..., best first. Only the best has dual values."""

    def __init__(self, translation: Translation, answer: Answer) -> None:
        self._translation, self._answer = translation, answer
        self._id: int | None = None

    def get_number_of_solutions(self) -> int:
        return len(self._answer.result.solutions)

    def get_solution_ids(self) -> list[int]:
        return list(range(self.get_number_of_solutions()))

    def _set_solution_id(self, solution_id: int | None) -> int | None:
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise ValueError(f"there is no solution {solution_id!r}")
        before, self._id = self._id, solution_id
        return before

    def _by_variable(self, values: Mapping[str, float], wanted: Sequence[Any] | None) -> Any:
        numbers, x = self._translation.numbers, self._answer.vector(values)
        return ComponentMap((v, float(x[numbers[v]])) for v in (numbers if wanted is None else wanted) if v in numbers)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._answer.x is None:
            raise NoSolutionError(f"there is no solution: the solve ended as {self._answer.result.status}")
        return self._by_variable(self._answer.result.solutions[self._id or 0].solution, vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if self._id or (duals := self._answer.duals()) is None:
            raise NoDualsError()
        found = dict(zip(self._translation.constraints, duals[1:].tolist(), strict=False))
        return found if cons_to_load is None else {one: found[one] for one in cons_to_load if one in found}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._id or (costs := self._answer.result.reduced_costs) is None:
            raise NoReducedCostsError()
        return self._by_variable(costs, vars_to_load)

    def load_import_suffixes(self) -> None:
        """Where there are no values the suffixes stay empty, and a warning has said why."""
        getters = {"dual": self.get_duals, "rc": self.get_reduced_costs}
        for suffix in self._translation.suffixes:
            if suffix.local_name in getters and suffix.import_enabled():
                suffix.clear()
                with suppress(NoDualsError, NoReducedCostsError):
                    suffix.update(getters[suffix.local_name]())


def builder_of(model: Any) -> Builder:
    return Translation(model).builder


@contextmanager
def _timed(timer: Any, name: str) -> Iterator[None]:
    timer.start(name)
    try:
        yield
    finally:
        timer.stop(name)


def _options(config: Any) -> dict[str, Any]:
    """As with Pyomo's own solvers, `solver_options` override the general ones."""
    general = {"time_limit": config.time_limit, "gap": config.rel_gap, "limits/absgap": config.abs_gap}
    own = config.solver_options.value()
    for option, parameter in (("time_limit", "limits/time"), ("gap", "limits/gap")):
        if parameter in own:
            del general[option]
    return from_flat({name: value for name, value in general.items() if value is not None} | own)


def _results(model: Translation, answer: Answer) -> Any:
    result, results = answer.result, Results()
    results.termination_condition = _CONDITIONS[result.status]
    if answer.x is not None:
        results.solution_status = SolutionStatus.optimal if result.status == Status.OPTIMAL else SolutionStatus.feasible
    results.incumbent_objective = result.objective if model.has_objective else None
    endless = math.inf if model.maximize != (result.status == Status.INFEASIBLE) else -math.inf
    results.objective_bound = endless if result.bound is None else result.bound
    results.solution_loader = _Loader(model, answer)
    results.extra_info.counts = len(model.numbers), len(model.constraints)
    results.extra_info.result = result
    results.timing_info.solve_time = result.time
    return results


class _Solver(SolverBase):
    """Nonconvex quadratic models, solved to global optimality."""

    CONFIG = BranchAndBoundConfig()
    CONFIG.declare("warmstart", ConfigValue(False, Bool, "Start from the variables' current values."))
    log_files: Sequence[Any] = ()

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".")[:3])

    def solve(self, model: Any, **keywords: Any) -> Any:
        began, clock = datetime.now(UTC), time.perf_counter()
        config = self.config(value=keywords, preserve_implicit=True)
        timer, log = config.timer or HierarchicalTimer(), _Log([*config.tee, *self.log_files])
        with _timed(timer, "translate"):
            translation = Translation(model)
        start = {n: v.value for v, n in translation.numbers.items() if config.warmstart and v.value is not None}
        with _timed(timer, "solve"):
            answer = translation.builder.solve({"log": log} | _options(config), start or None)
        StaleFlagManager.mark_all_as_stale()
        results = _results(translation, answer)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.timing_info.start_timestamp, results.timing_info.timer = began, timer
        results.timing_info.wall_time = time.perf_counter() - clock
        if config.raise_exception_on_nonoptimal_result and answer.result.status != Status.OPTIMAL:
            raise NoOptimalSolutionError()
        # The classic interface leaves a model without a solution as it is, and loads the suffixes itself.
        if config.load_solutions and not isinstance(self, LegacySolverWrapper):
            results.solution_loader.load_solution()
        elif config.load_solutions and answer.x is not None:
            results.solution_loader.load_vars()
        return results


class _LegacySolver(LegacySolverWrapper, _Solver):
    def warm_start_capable(self) -> bool:
        return True

    def _map_results(self, model: Any, results: Any) -> Any:
        legacy, solution = super()._map_results(model, results)
        legacy.problem.number_of_variables, legacy.problem.number_of_constraints = results.extra_info.counts
        legacy.solver.statistics.branch_and_bound.number_of_created_subproblems = results.extra_info.result.nodes
        if results.incumbent_objective is None:  # without an objective, the wrapper would hand over no solution
            results.incumbent_objective = results.extra_info.result.objective
        return legacy, solution

    def solve(self, model: Any, *arguments: Any, warmstart: bool = False, logfile: Any = None, **keywords: Any) -> Any:
        """Pyomo's wrapper would keep one call's limit and options for the next, which its classic solvers do not."""
        time_limit, options = self.config.time_limit, self.options.value()
        self.config.warmstart = warmstart
        for name in ("options", "solver_options"):
            if keywords.get(name) is not None:
                keywords[name] = options | dict(keywords[name])
        try:
            with ExitStack() as stack:
                if logfile is not None:
                    check_writable(logfile)
                    self.log_files = [stack.enter_context(Path(logfile).open("w", encoding="utf-8"))]
                return super().solve(model, *arguments, **keywords)
        finally:
            self.config.time_limit, self.log_files = time_limit, ()
            self.options.reset()
            self.options.set_value(options)


SolverFactory.register("scip_gtri", doc="Global solver for nonconvex quadratic models")(_Solver, _LegacySolver)
