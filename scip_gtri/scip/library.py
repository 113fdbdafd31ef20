"""The SCIP library that PySCIPOpt has loaded: its version, and every C function that we call.

Only functions are used, never the layout of a struct. Pointers are plain integers.
"""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import pyscipopt

from scip_gtri.errors import InputError

SUPPORTED_MAJOR = 10

OKAY = 1

# The result, then the arguments.
# r: return code, p: pointer, d: double, i: int, l: long long, b: SCIP_Bool, s: string, v: nothing.
_SIGNATURES = {
    "SCIPaddBoolParam": "r psspbbpp",
    "SCIPaddCons": "r pp",
    "SCIPaddIntParam": "r psspbiiipp",
    "SCIPaddRealParam": "r psspbdddpp",
    "SCIPaddRow": "r ppbp",
    "SCIPaddStringParam": "r psspbspp",
    "SCIPaddVarsToRow": "r ppipp",
    "SCIPbranchVarVal": "r ppdppp",
    "SCIPcalcChildEstimate": "d ppd",
    "SCIPcheckCons": "r pppbbbp",
    "SCIPchgVarLbNode": "r pppd",
    "SCIPchgVarUbNode": "r pppd",
    "SCIPcomputeVarLbLocal": "d pp",
    "SCIPcomputeVarUbLocal": "d pp",
    "SCIPconsGetHdlr": "p p",
    "SCIPconsIsChecked": "b p",
    "SCIPconsIsModifiable": "b p",
    "SCIPconsGetLhs": "d ppp",
    "SCIPconsGetRhs": "d ppp",
    "SCIPconshdlrGetConss": "p p",
    "SCIPconshdlrGetNActiveConss": "i p",
    "SCIPconshdlrGetName": "s p",
    "SCIPconshdlrNeedsCons": "b p",
    "SCIPcreateChild": "r ppdd",
    "SCIPcreateConsBasicLinear": "r ppsippdd",
    "SCIPcreateConsBasicQuadraticNonlinear": "r ppsippipppdd",
    "SCIPcreateEmptyRowSepa": "r pppsddbbb",
    "SCIPconsGetName": "s p",
    "SCIPcreateOrigSol": "r ppp",
    "SCIPfreeSol": "r pp",
    "SCIPgetActivityLinear": "d ppp",
    "SCIPsetSolVals": "r ppipp",
    "SCIPevalExpr": "r pppl",
    "SCIPexprGetEvalValue": "d p",
    "SCIPexprGetChildren": "p p",
    "SCIPexprGetHdlr": "p p",
    "SCIPexprGetNChildren": "i p",
    "SCIPfindConshdlr": "p ps",
    "SCIPfindExprhdlr": "p ps",
    "SCIPfindSepa": "p ps",
    "SCIPgetCoefExprProduct": "d p",
    "SCIPgetCoefsExprSum": "p p",
    "SCIPgetConsNVars": "r pppp",
    "SCIPgetConsVals": "r pppip",
    "SCIPgetConsVars": "r pppip",
    "SCIPgetConshdlrs": "p p",
    "SCIPgetConstantExprSum": "d p",
    "SCIPgetExponentExprPow": "d p",
    "SCIPgetExprAuxVarNonlinear": "p p",
    "SCIPgetExprNonlinear": "p p",
    "SCIPgetLhsNonlinear": "d p",
    "SCIPgetNActiveBenders": "i p",
    "SCIPgetNActivePricers": "i p",
    "SCIPgetNConshdlrs": "i p",
    "SCIPgetNOrigConss": "i p",
    "SCIPgetNVarsAnd": "i pp",
    "SCIPgetOrigConss": "p p",
    "SCIPgetParam": "p ps",
    "SCIPgetProbvarSum": "r pppp",
    "SCIPgetResultantAnd": "p pp",
    "SCIPgetRhsNonlinear": "d p",
    "SCIPgetStage": "i p",
    "SCIPgetSolvingTime": "d p",
    "SCIPgetSolVals": "r ppipp",
    "SCIPgetValueExprValue": "d p",
    "SCIPgetVarExprVar": "p p",
    "SCIPgetVarsAnd": "p pp",
    "SCIPinterruptLP": "r pb",
    "SCIPisStopped": "b p",
    "SCIPparamIsDefault": "b p",
    "SCIPparamGetIntMax": "i p",
    "SCIPparamGetIntMin": "i p",
    "SCIPparamGetRealMax": "d p",
    "SCIPparamGetRealMin": "d p",
    "SCIPparamGetLongintMax": "l p",
    "SCIPparamGetLongintMin": "l p",
    "SCIPparamGetCharAllowedValues": "s p",
    "SCIPparamGetType": "i p",
    "SCIPreleaseCons": "r pp",
    "SCIPreleaseRow": "r pp",
    "SCIPretransformObj": "d pd",
    "SCIPsetConshdlrCopy": "r pppp",
    "SCIPstartSolvingTime": "r p",
    "SCIPstopSolvingTime": "r p",
    "SCIPtightenVarLb": "r ppdbpp",
    "SCIPtightenVarUb": "r ppdbpp",
    "SCIPtransformObj": "d pd",
    "SCIPtransformProb": "r p",
    "SCIPvarGetLbGlobal": "d p",
    "SCIPvarGetLbLocal": "d p",
    "SCIPvarGetStatus": "i p",
    "SCIPvarGetTransVar": "p p",
    "SCIPvarGetUbGlobal": "d p",
    "SCIPvarGetUbLocal": "d p",
    "SCIPvarIsIntegral": "b p",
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
