"""The SCIP library that PySCIPOpt has loaded: its version, and every C function that we call.

Only functions are used, never the layout of a struct. Pointers are plain integers.
"""

import ctypes
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import pyscipopt

from scip_gtri.errors import InputError

SUPPORTED_MAJOR = 10

OKAY, _NO_MEMORY = 1, -1

# The result, then the arguments.
# r: return code, p: pointer, d: double, i: int, l: long long, b: SCIP_Bool, s: string, v: nothing.
_SIGNATURES = {
    "SCIPaddBoolParam": "r psspbbpp",
    "SCIPaddCons": "r pp",
    "SCIPaddIntParam": "r psspbiiipp",
    "SCIPaddNNodes": "v pl",
    "SCIPaddRealParam": "r psspbdddpp",
    "SCIPaddRow": "r ppbp",
    "SCIPaddStringParam": "r psspbspp",
    "SCIPaddVar": "r pp",
    "SCIPaddVarsToRow": "r ppipp",
    "SCIPbranchVarVal": "r ppdppp",
    "SCIPcheckCons": "r pppbbbp",
    "SCIPchgVarLbNode": "r pppd",
    "SCIPchgVarUbNode": "r pppd",
    "SCIPcomputeVarLbLocal": "d pp",
    "SCIPcomputeVarUbLocal": "d pp",
    "SCIPconsGetHdlr": "p p",
    "SCIPconsGetLhs": "d ppp",
    "SCIPconsGetName": "s p",
    "SCIPconsGetRhs": "d ppp",
    "SCIPconshdlrGetConss": "p p",
    "SCIPconshdlrGetNActiveConss": "i p",
    "SCIPconshdlrGetName": "s p",
    "SCIPconshdlrNeedsCons": "b p",
    "SCIPconsIsChecked": "b p",
    "SCIPconsIsModifiable": "b p",
    "SCIPcopyParamSettings": "r pp",
    "SCIPcreateChild": "r ppdd",
    "SCIPcreateConsBasicBounddisjunction": "r ppsippp",
    "SCIPcreateConsBasicLinear": "r ppsippdd",
    "SCIPcreateConsBasicQuadraticNonlinear": "r ppsippipppdd",
    "SCIPcreateEmptyRowSepa": "r pppsddbbb",
    "SCIPcreateOrigSol": "r ppp",
    "SCIPcreateVarBasic": "r ppsdddi",
    "SCIPdelCons": "r pp",
    "SCIPevalExpr": "r pppl",
    "SCIPexprGetChildren": "p p",
    "SCIPexprGetEvalValue": "d p",
    "SCIPexprGetHdlr": "p p",
    "SCIPexprGetNChildren": "i p",
    "SCIPfindConshdlr": "p ps",
    "SCIPfindExprhdlr": "p ps",
    "SCIPfindSepa": "p ps",
    "SCIPfreeSol": "r pp",
    "SCIPgetActivityLinear": "d ppp",
    "SCIPgetBinaryVarIndicator": "p p",
    "SCIPgetBoundsBounddisjunction": "p pp",
    "SCIPgetBoundtypesBounddisjunction": "p pp",
    "SCIPgetCoefExprProduct": "d p",
    "SCIPgetCoefsExprSum": "p p",
    "SCIPgetConshdlrs": "p p",
    "SCIPgetConsNVars": "r pppp",
    "SCIPgetConss": "p p",
    "SCIPgetConstantExprSum": "d p",
    "SCIPgetConsVals": "r pppip",
    "SCIPgetConsVars": "r pppip",
    "SCIPgetExponentExprPow": "d p",
    "SCIPgetExprAuxVarNonlinear": "p p",
    "SCIPgetExprNonlinear": "p p",
    "SCIPgetLhsNonlinear": "d p",
    "SCIPgetLocalTransEstimate": "d p",
    "SCIPgetMessagehdlr": "p p",
    "SCIPgetNActiveBenders": "i p",
    "SCIPgetNActivePricers": "i p",
    "SCIPgetNConshdlrs": "i p",
    "SCIPgetNConss": "i p",
    "SCIPgetNOrigConss": "i p",
    "SCIPgetNVarsAnd": "i pp",
    "SCIPgetNVarsBounddisjunction": "i pp",
    "SCIPgetOrigConss": "p p",
    "SCIPgetParam": "p ps",
    "SCIPgetPrimalRayVal": "d pp",
    "SCIPgetProbvarSum": "r pppp",
    "SCIPgetResultantAnd": "p pp",
    "SCIPgetRhsNonlinear": "d p",
    "SCIPgetSlackVarIndicator": "p p",
    "SCIPgetSolVals": "r ppipp",
    "SCIPgetSolvingTime": "d p",
    "SCIPgetStage": "i p",
    "SCIPgetTransformedCons": "r ppp",
    "SCIPgetValueExprValue": "d p",
    "SCIPgetVarExprVar": "p p",
    "SCIPgetVarsAnd": "p pp",
    "SCIPgetVarsBounddisjunction": "p pp",
    "SCIPhasPrimalRay": "b p",
    "SCIPinterruptLP": "r pb",
    "SCIPinterruptSolve": "r p",
    "SCIPisParamFixed": "b ps",
    "SCIPisStopped": "b p",
    "SCIPmessagehdlrIsQuiet": "b p",
    "SCIPmessageSetErrorPrinting": "v pp",
    "SCIPmessageSetErrorPrintingDefault": "v",
    "SCIPnodeGetNumber": "l p",
    "SCIPparamGetCharAllowedValues": "s p",
    "SCIPparamGetIntMax": "i p",
    "SCIPparamGetIntMin": "i p",
    "SCIPparamGetLongintMax": "l p",
    "SCIPparamGetLongintMin": "l p",
    "SCIPparamGetRealMax": "d p",
    "SCIPparamGetRealMin": "d p",
    "SCIPparamGetType": "i p",
    "SCIPparamIsDefault": "b p",
    "SCIPreleaseCons": "r pp",
    "SCIPreleaseRow": "r pp",
    "SCIPreleaseVar": "r pp",
    "SCIPretransformObj": "d pd",
    "SCIPsetConshdlrCopy": "r pppp",
    "SCIPsetSolVals": "r ppipp",
    "SCIPstartSolvingTime": "r p",
    "SCIPstopSolvingTime": "r p",
    "SCIPtightenVarLb": "r ppdbpp",
    "SCIPtightenVarUb": "r ppdbpp",
    "SCIPtransformCons": "r ppp",
    "SCIPtransformObj": "d pd",
    "SCIPtransformProb": "r p",
    "SCIPunfixParam": "r ps",
    "SCIPupdateNodeLowerbound": "r ppd",
    "SCIPvarGetLbGlobal": "d p",
    "SCIPvarGetLbLocal": "d p",
    "SCIPvarGetStatus": "i p",
    "SCIPvarGetTransVar": "p p",
    "SCIPvarGetUbGlobal": "d p",
    "SCIPvarGetUbLocal": "d p",
    "SCIPvarIsIntegral": "b p",
    "SCIPvarIsTransformedOrigvar": "b p",
    "SCIPverbMessage": "v pips",
}
_TYPES: dict[str, Any] = {
    "r": ctypes.c_int,
    "p": ctypes.c_void_p,
    "d": ctypes.c_double,
    "i": ctypes.c_int,
    "l": ctypes.c_longlong,
    "b": ctypes.c_uint,
    "s": ctypes.c_char_p,
    "v": None,
}


def _check(code: int, function: Any, _: Any) -> int:
    if code == _NO_MEMORY:
        raise MemoryError(f"SCIP has run out of memory in {function.__name__}")
    if code != OKAY:
        raise RuntimeError(f"{function.__name__} failed with SCIP's return code {code}")
    return code


def _open_library() -> ctypes.PyDLL:
    # Unix finds a symbol through the extension's dependencies; Windows needs the DLL itself.
    extension = Path(pyscipopt.scip.__file__)
    for path in (extension, *extension.parent.parent.glob("[Pp]y[Ss][Cc][Ii][Pp][Oo]pt.libs/libscip*")):
        opened = ctypes.PyDLL(str(path))
        if hasattr(opened, "SCIPmajorVersion"):
            return opened
    raise InputError("scip-gtri cannot find the SCIP library behind PySCIPOpt; install PySCIPOpt from its wheel")


@cache
def library() -> Any:
    """SCIP's functions, typed. Those that return a code raise on failure."""
    opened = _open_library()
    version = f"{opened.SCIPmajorVersion()}.{opened.SCIPminorVersion()}"
    missing = [name for name in _SIGNATURES if not hasattr(opened, name)]
    if opened.SCIPmajorVersion() != SUPPORTED_MAJOR or missing:
        lacks = f", which lacks {missing[0]}" if missing else ""
        raise InputError(
            f"scip-gtri needs SCIP {SUPPORTED_MAJOR}, but PySCIPOpt is linked to SCIP {version}{lacks}; "
            "pip install 'pyscipopt>=6.3,<7' brings a supported one"
        )
    for name, signature in _SIGNATURES.items():
        function = getattr(opened, name)
        function.restype, function.argtypes = _TYPES[signature[0]], [_TYPES[letter] for letter in signature[2:]]
        if signature[0] == "r":
            function.errcheck = _check
    return opened


def call_each(name: str, *arguments: Iterable[object]) -> None:
    """Call a function that returns a code once for each set of arguments, until one fails."""
    function = library()[name]  # a new object, without the check in Python after every call
    function.argtypes = getattr(library(), name).argtypes
    _check(next(filter(OKAY.__ne__, map(function, *arguments)), OKAY), function, None)
