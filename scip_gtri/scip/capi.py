"""What PySCIPOpt does not offer of one SCIP instance, through `ctypes`."""

import ctypes
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import repeat
from typing import Any

import numpy as np
import pyscipopt

from scip_gtri.scip.library import OKAY, library
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import SCIP_EPSILON

_ACTIVE_STATUSES = (1, 2)  # loose, column


def pointers_at(address: int | None, count: int) -> list[int]:
    return (ctypes.c_size_t * count).from_address(address)[:] if address and count else []


def doubles_at(address: int | None, count: int) -> list[float]:
    return (ctypes.c_double * count).from_address(address)[:] if address and count else []


def _pointer_array(pointers: Sequence[int] | Any) -> Any:
    return np.ascontiguousarray(pointers, np.uintp).ctypes


def _double_array(values: Sequence[float] | Any) -> Any:
    return np.ascontiguousarray(values, float).ctypes


_CopyCallback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.POINTER(ctypes.c_uint))


class Scip:
    """One model's SCIP instance."""

    def __init__(self, model: pyscipopt.Model) -> None:
        self.lib = library()
        prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        self.pointer: int = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(model.to_ptr(False), b"scip")
        self.infinity: float = model.infinity()
        self._paused, self._seconds = 0, 0.0
        self._copy_callbacks: list[Any] = []
        self._nesting: dict[tuple[int, bool], int] = {}

    def say(self, message: str) -> None:
        """Print a line in SCIP's log, unless that is hidden."""
        self.lib.SCIPverbMessage(
            self.pointer, 3, None, f"gtri: {message}\n".replace("%", "%%").encode(errors="replace")
        )

    @property
    def is_quiet(self) -> bool:
        """Whether its log is hidden."""
        return bool(self.lib.SCIPmessagehdlrIsQuiet(self.lib.SCIPgetMessagehdlr(self.pointer)))

    @property
    def is_open(self) -> bool:
        """Whether pricing or decomposition adds to the objective later."""
        return bool(self.lib.SCIPgetNActivePricers(self.pointer) or self.lib.SCIPgetNActiveBenders(self.pointer))

    def stopped(self) -> bool:
        """Whether a running solve has met a limit or been interrupted."""
        return self.lib.SCIPgetStage(self.pointer) > pyscipopt.SCIP_STAGE.PROBLEM and bool(
            self.lib.SCIPisStopped(self.pointer)
        )

    @property
    def seconds(self) -> float:
        """Of solving. While SCIP takes a tree down, as in a restart, it would answer with an error message."""
        if pyscipopt.SCIP_STAGE.PROBLEM <= self.lib.SCIPgetStage(self.pointer) <= pyscipopt.SCIP_STAGE.SOLVED:
            self._seconds = self.lib.SCIPgetSolvingTime(self.pointer)
        return self._seconds

    def transform(self) -> None:
        self.lib.SCIPtransformProb(self.pointer)

    def interrupt(self) -> None:
        if self.lib.SCIPgetStage(self.pointer) != pyscipopt.SCIP_STAGE.INITSOLVE:  # where SCIP refuses it
            self.lib.SCIPinterruptSolve(self.pointer)

    def interrupt_lp(self) -> None:
        self.lib.SCIPinterruptLP(self.pointer, True)

    @contextmanager
    def clock_paused(self, by_cpu: bool) -> Iterator[None]:
        """Loading and compiling code is not solving, and must not use up a time limit."""
        # SCIP nests its starts of the clock, so it takes one stop for each.
        stage, stops = (self.lib.SCIPgetStage(self.pointer), by_cpu), 0
        known = 0 if self._paused else self._nesting.get(stage)
        while stops < known if known is not None else stops < 4 and self._clock_runs(by_cpu):
            self.lib.SCIPstopSolvingTime(self.pointer)
            stops += 1
        if by_cpu and stops:  # finding that out costs a tick of the clock
            self._nesting[stage] = stops
        self._paused += 1
        try:
            yield
        finally:
            self._paused -= 1
            for _ in range(stops):
                self.lib.SCIPstartSolvingTime(self.pointer)

    def _clock_runs(self, by_cpu: bool) -> bool:
        before, tick = self.lib.SCIPgetSolvingTime(self.pointer), os.times().user
        until = time.perf_counter() + 1e-5
        while time.perf_counter() < until:  # the shortest sleep is thirty times as long
            pass
        while by_cpu and os.times().user == tick:
            sum(range(10_000))  # SCIP counts user time only, and asking for it is the system's
        return bool(self.lib.SCIPgetSolvingTime(self.pointer) > before)

    def unbounded_as_inf(self, values: Any) -> Floats:
        array = np.asarray(values, float)
        unbounded = np.abs(array) >= self.infinity
        return np.where(unbounded, np.copysign(np.inf, array), array) if np.count_nonzero(unbounded) else array

    def number(self, value: float) -> float:
        """The same for one value."""
        return math.copysign(math.inf, value) if abs(value) >= self.infinity else float(value)

    # Parameters

    def has_parameter(self, name: str) -> bool:
        return self.lib.SCIPgetParam(self.pointer, name.encode(errors="replace")) is not None

    def is_default(self, name: str) -> bool:
        return self.has_parameter(name) and bool(
            self.lib.SCIPparamIsDefault(self.lib.SCIPgetParam(self.pointer, name.encode()))
        )

    def is_fixed(self, name: str) -> bool:
        return bool(self.lib.SCIPisParamFixed(self.pointer, name.encode()))

    def allowed_values(self, name: str) -> tuple[float, float] | str | None:
        """A numeric parameter's range, or the letters that a character parameter may be."""
        parameter = self.lib.SCIPgetParam(self.pointer, name.encode())
        kind = ("Bool", "Int", "Longint", "Real", "Char", "String")[self.lib.SCIPparamGetType(parameter)]
        if kind == "Char":
            return (self.lib.SCIPparamGetCharAllowedValues(parameter) or b"").decode() or None
        if kind in ("Bool", "String"):
            return None
        return getattr(self.lib, f"SCIPparamGet{kind}Min")(parameter), getattr(self.lib, f"SCIPparamGet{kind}Max")(
            parameter
        )

    def add_parameter(self, name: str, text: str, default: bool | float | str, least: float, most: float) -> None:
        head = (self.pointer, name.encode(), text.encode(), None, False)
        if isinstance(default, bool):
            self.lib.SCIPaddBoolParam(*head, default, None, None)
        elif isinstance(default, int):
            self.lib.SCIPaddIntParam(*head, default, int(least), int(most), None, None)
        elif isinstance(default, float):
            self.lib.SCIPaddRealParam(*head, default, least, most, None, None)
        else:
            self.lib.SCIPaddStringParam(*head, default.encode(), None, None)

    # Constraints

    def original_constraints(self) -> list[int]:
        return pointers_at(self.lib.SCIPgetOrigConss(self.pointer), self.lib.SCIPgetNOrigConss(self.pointer))

    def active_constraints(self, kind: str) -> list[int]:
        handler = self.lib.SCIPfindConshdlr(self.pointer, kind.encode())
        if handler is None:
            return []
        return pointers_at(self.lib.SCIPconshdlrGetConss(handler), self.lib.SCIPconshdlrGetNActiveConss(handler))

    def children(self, expression: int) -> list[int]:
        return pointers_at(self.lib.SCIPexprGetChildren(expression), self.lib.SCIPexprGetNChildren(expression))

    def kind_of(self, constraint: int) -> str:
        return str(self.lib.SCIPconshdlrGetName(self.lib.SCIPconsGetHdlr(constraint)).decode())

    def handlers_without_constraints(self) -> list[str]:
        """The handlers that act although they hold no constraint, such as a user's lazy rows."""
        handlers = pointers_at(self.lib.SCIPgetConshdlrs(self.pointer), self.lib.SCIPgetNConshdlrs(self.pointer))
        return [self.lib.SCIPconshdlrGetName(h).decode() for h in handlers if not self.lib.SCIPconshdlrNeedsCons(h)]

    def declare_harmless(self, handler: str, on_copy: Callable[[], None]) -> None:
        """Tell SCIP that copies of the problem lose nothing by lacking this handler."""

        def approve(scip: int, handler: int, valid: Any) -> int:
            on_copy()
            valid[0] = 1
            return OKAY

        self._copy_callbacks.append(_CopyCallback(approve))  # SCIP holds only its address
        found = self.lib.SCIPfindConshdlr(self.pointer, handler.encode())
        self.lib.SCIPsetConshdlrCopy(self.pointer, found, self._copy_callbacks[-1], None)

    def constraints(self) -> list[int]:
        """The transformed problem's global ones."""
        return pointers_at(self.lib.SCIPgetConss(self.pointer), self.lib.SCIPgetNConss(self.pointer))

    def transformed_constraints(self) -> set[int]:
        """The counterparts of the original constraints."""
        found, counterpart = set(), ctypes.c_void_p()
        for constraint in self.original_constraints():
            self.lib.SCIPgetTransformedCons(self.pointer, constraint, ctypes.byref(counterpart))
            found.add(counterpart.value or 0)
        return found

    def take_out(self, kind: str) -> list[int]:
        """Delete the counterparts of the original constraints of one kind; return those originals."""
        originals, counterpart = [c for c in self.original_constraints() if self.kind_of(c) == kind], ctypes.c_void_p()
        for constraint in originals:
            self.lib.SCIPgetTransformedCons(self.pointer, constraint, ctypes.byref(counterpart))
            self.lib.SCIPdelCons(self.pointer, counterpart)
        return originals

    def put_back(self, originals: list[int]) -> None:
        counterpart = ctypes.c_void_p()
        for constraint in originals:
            self.lib.SCIPtransformCons(self.pointer, constraint, ctypes.byref(counterpart))
            self.lib.SCIPaddCons(self.pointer, counterpart)
            self.lib.SCIPreleaseCons(self.pointer, ctypes.byref(counterpart))

    def variables_of(self, constraint: int) -> list[int]:
        """Empty if its handler does not tell."""
        count, known = ctypes.c_int(), ctypes.c_uint()
        self.lib.SCIPgetConsNVars(self.pointer, constraint, ctypes.byref(count), ctypes.byref(known))
        variables = (ctypes.c_size_t * (count.value if known.value else 0))()
        if known.value:
            self.lib.SCIPgetConsVars(self.pointer, constraint, variables, count, ctypes.byref(known))
        return list(variables) if known.value else []

    def is_on_original_variables(self, constraint: int) -> bool:
        """False if it holds a variable that presolve made, which our points give no value."""
        return all(map(self.lib.SCIPvarIsTransformedOrigvar, self.variables_of(constraint)))

    def linear_row(self, constraint: int) -> tuple[list[int], list[float], float, float]:
        """Variables, coefficients and sides of a linear, knapsack, set-packing, logic-or or variable-bound row."""
        lib, count, flag = self.lib, ctypes.c_int(), ctypes.byref(ctypes.c_uint())
        lib.SCIPgetConsNVars(self.pointer, constraint, ctypes.byref(count), flag)
        variables, values = (ctypes.c_size_t * count.value)(), (ctypes.c_double * count.value)()
        lib.SCIPgetConsVars(self.pointer, constraint, variables, count, flag)
        lib.SCIPgetConsVals(self.pointer, constraint, values, count, flag)
        sides = lib.SCIPconsGetLhs(self.pointer, constraint, flag), lib.SCIPconsGetRhs(self.pointer, constraint, flag)
        return list(variables), list(values), *sides

    def bound_disjunction(self, constraint: int) -> list[tuple[int, bool, float]]:
        """Its literals: each one's variable, whether its bound is an upper one, and that bound."""
        lib, scip, count = self.lib, self.pointer, self.lib.SCIPgetNVarsBounddisjunction(self.pointer, constraint)
        if not count:
            return []
        kinds = (ctypes.c_int * count).from_address(lib.SCIPgetBoundtypesBounddisjunction(scip, constraint))
        variables = pointers_at(lib.SCIPgetVarsBounddisjunction(scip, constraint), count)
        return list(
            zip(
                variables,
                map(bool, kinds),
                doubles_at(lib.SCIPgetBoundsBounddisjunction(scip, constraint), count),
                strict=True,
            )
        )

    def nonlinear_row(self, constraint: int, solution: int) -> tuple[float, float, float]:
        """The activity of a nonlinear row at a solution, and its sides."""
        expression = self.lib.SCIPgetExprNonlinear(constraint)
        self.lib.SCIPevalExpr(self.pointer, expression, solution, 0)
        return (
            self.lib.SCIPexprGetEvalValue(expression),
            self.lib.SCIPgetLhsNonlinear(constraint),
            self.lib.SCIPgetRhsNonlinear(constraint),
        )

    @contextmanager
    def point(self, variables: Sequence[int], values: Floats) -> Iterator[int]:
        """A solution of the original problem, for evaluating rows."""
        solution = ctypes.c_void_p()
        self.lib.SCIPcreateOrigSol(self.pointer, ctypes.byref(solution), None)
        try:
            self.lib.SCIPsetSolVals(
                self.pointer, solution, len(values), _pointer_array(variables), _double_array(values)
            )
            yield solution.value or 0
        finally:
            self.lib.SCIPfreeSol(self.pointer, ctypes.byref(solution))

    def is_satisfied(self, constraint: int, solution: int) -> bool:
        result = ctypes.c_int()
        self.lib.SCIPcheckCons(self.pointer, constraint, solution, True, True, False, ctypes.byref(result))
        return bool(result.value == pyscipopt.SCIP_RESULT.FEASIBLE)

    def name_of(self, constraint: int) -> str:
        return str(self.lib.SCIPconsGetName(constraint).decode(errors="replace"))

    def add_constraint(
        self, name: str, linear: tuple[Any, Any], products: tuple[Any, Any, Any], lhs: float, rhs: float
    ) -> None:
        """Add a linear or quadratic row, given as arrays of variables and coefficients."""
        constraint = ctypes.byref(handle := ctypes.c_void_p())
        head = (
            self.pointer,
            constraint,
            name.encode(),
            len(linear[1]),
            _pointer_array(linear[0]),
            _double_array(linear[1]),
        )
        sides = max(lhs, -self.infinity), min(rhs, self.infinity)
        if len(products[2]):
            arrays = _pointer_array(products[0]), _pointer_array(products[1]), _double_array(products[2])
            self.lib.SCIPcreateConsBasicQuadraticNonlinear(*head, len(products[2]), *arrays, *sides)
        else:
            self.lib.SCIPcreateConsBasicLinear(*head, *sides)
        self.lib.SCIPaddCons(self.pointer, handle)
        self.lib.SCIPreleaseCons(self.pointer, constraint)

    # Variables of the transformed problem

    def local_bounds(self, variables: list[int]) -> tuple[Floats, Floats]:
        lower = list(map(self.lib.SCIPcomputeVarLbLocal, repeat(self.pointer), variables))
        upper = list(map(self.lib.SCIPcomputeVarUbLocal, repeat(self.pointer), variables))
        return tuple(self.unbounded_as_inf((lower, upper)))

    def global_bounds(self, variables: list[int]) -> tuple[Floats, Floats]:
        lower, upper = map(self.lib.SCIPvarGetLbGlobal, variables), map(self.lib.SCIPvarGetUbGlobal, variables)
        return tuple(self.unbounded_as_inf((list(lower), list(upper))))

    def lp_values(self, variables: list[int]) -> Floats:
        values = np.empty(len(variables))
        self.lib.SCIPgetSolVals(self.pointer, None, len(variables), _pointer_array(variables), values.ctypes)
        return values

    def active_form(self, variable: int) -> tuple[int, float, float] | None:
        """(y, a, b) with `variable = a y + b` for a variable y that presolve has kept, if there is one."""
        active, scale, shift = ctypes.c_void_p(variable), ctypes.c_double(1.0), ctypes.c_double(0.0)
        self.lib.SCIPgetProbvarSum(self.pointer, ctypes.byref(active), ctypes.byref(scale), ctypes.byref(shift))
        if not active.value or scale.value == 0 or self.lib.SCIPvarGetStatus(active) not in _ACTIVE_STATUSES:
            return None
        return active.value, scale.value, shift.value

    def tighten(self, variable: int, bound: float, upper: bool) -> bool:
        """Tighten a local bound; return whether the node stays feasible."""
        if self.active_form(variable) is None:
            return True
        infeasible = ctypes.c_uint()
        change = self.lib.SCIPtightenVarUb if upper else self.lib.SCIPtightenVarLb
        change(self.pointer, variable, bound, True, ctypes.byref(infeasible), None)
        return not infeasible.value

    def branch(self, variable: int, point: float) -> bool:
        """Split a variable's range; return whether SCIP can do so at that point."""
        if (form := self.active_form(variable)) is None:
            return False
        active, point = form[0], (point - form[2]) / form[1]
        lower, upper = self.lib.SCIPvarGetLbLocal(active), self.lib.SCIPvarGetUbLocal(active)
        if self.lib.SCIPvarIsIntegral(active):
            point = np.floor(point) + 0.5
        margin = 10 * SCIP_EPSILON * max(1.0, abs(point))
        if not lower + margin < point < upper - margin:
            return False
        self.lib.SCIPbranchVarVal(self.pointer, active, point, None, None, None)
        return True

    def branch_on_integer(self, variable: int) -> bool:
        """Split an integer's range around its value in the LP, however whole that is; return whether it has a range."""
        if (form := self.active_form(variable)) is None or not self.lib.SCIPvarIsIntegral(active := form[0]):
            return False
        lower, upper = self.lib.SCIPvarGetLbLocal(active), self.lib.SCIPvarGetUbLocal(active)
        value = min(max(round(self.lp_values([active])[0]), lower), upper)
        return bool(upper - lower > 0.5) and self.branch(active, value + (0.5 if value < upper - 0.5 else -0.5))

    def add_child(self, changes: Sequence[tuple[int, float, bool]], least: float | None = None) -> int:
        """Make a child; return its number. Each change is a variable, its new bound, and whether that is the upper.

        A bound outside the current node's range is moved to its nearer end.
        """
        child = ctypes.c_void_p()
        self.lib.SCIPcreateChild(
            self.pointer, ctypes.byref(child), 0.0, self.lib.SCIPgetLocalTransEstimate(self.pointer)
        )
        for variable, bound, upper in changes:
            ends = self.lib.SCIPvarGetLbLocal(variable), self.lib.SCIPvarGetUbLocal(variable)
            if (inside := min(max(bound, ends[0]), ends[1])) != ends[upper]:
                change = self.lib.SCIPchgVarUbNode if upper else self.lib.SCIPchgVarLbNode
                change(self.pointer, child, variable, inside)
        number: int = self.lib.SCIPnodeGetNumber(child)
        if least is not None:
            self.lib.SCIPupdateNodeLowerbound(self.pointer, child, least)
        return number

    def add_cut(
        self,
        separator: str,
        variables: Sequence[int],
        values: Sequence[float],
        lhs: float,
        local: bool,
    ) -> bool:
        """Add the cut `values @ variables >= lhs`; return whether the node stays feasible."""
        lib, row, infeasible = self.lib, ctypes.c_void_p(), ctypes.c_uint()
        origin = lib.SCIPfindSepa(self.pointer, separator.encode())
        lib.SCIPcreateEmptyRowSepa(
            self.pointer, ctypes.byref(row), origin, b"gtri", lhs, self.infinity, local, False, True
        )
        count = len(values)
        lib.SCIPaddVarsToRow(
            self.pointer, row, count, (ctypes.c_size_t * count)(*variables), (ctypes.c_double * count)(*values)
        )
        lib.SCIPaddRow(self.pointer, row, True, ctypes.byref(infeasible))
        lib.SCIPreleaseRow(self.pointer, ctypes.byref(row))
        return not infeasible.value
