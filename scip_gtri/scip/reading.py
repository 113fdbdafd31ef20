"""The formats that SCIP reads itself, with its complaints turned into errors.

Some malformed files make SCIP's readers crash or hang, and they complain on the process's own descriptors. So a
copy of the process reads the file first and reports. This one then reads quietly, and touches no descriptor.
"""

import contextlib
import faulthandler
import os
import re
import shutil
import signal
import tempfile
import warnings
from pathlib import Path
from typing import NoReturn

import pyscipopt

from scip_gtri.errors import InputError
from scip_gtri.scip import nl
from scip_gtri.scip.capture import flush_c_streams
from scip_gtri.support.messages import printable, warn

_AUXILIARY_NAME = re.compile(r"nlobjvar|objconstant|objconstvar|indslack_.*")
_NOISE = re.compile(r"Error <-?\d+> in function call|^original problem has|^\s*\^?\s*$")
_LOSS = re.compile(r"ignor|unknown|skip", re.IGNORECASE)

# It is about locks that other threads hold; the child takes none of Python's.
warnings.filterwarnings("ignore", r".*use of fork\(\)", DeprecationWarning, re.escape(__name__))


def _failure_of(model: pyscipopt.Model, path: Path) -> str:
    try:
        model.readProblem(str(path))
    except Exception as error:  # PySCIPOpt raises OSError, ValueError and bare Exception
        return str(error) or type(error).__name__
    return ""


def _report_from_child(model: pyscipopt.Model, path: Path, log: Path, outcome: Path) -> NoReturn:
    try:
        faulthandler.disable()
        for target in (os.devnull, log):  # what the parent had buffered is not a complaint
            opened = os.open(target, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
            for descriptor in (1, 2):
                os.dup2(opened, descriptor)
            flush_c_streams()
        ending = (signal.SIGALRM, signal.SIGINT, signal.SIGTERM)
        for number in ending:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, ending)
        signal.alarm(8 + path.stat().st_size // 100_000)
        failure = _failure_of(model, path)
        flush_c_streams()
        outcome.write_bytes(failure.encode(errors="replace"))
    finally:
        os._exit(0)


def _trial(model: pyscipopt.Model, path: Path, log: Path) -> str:
    """Read in a copy of this process. Files carry its report, since a host may take its exit status away."""
    outcome = path.with_name("outcome")
    if (child := os.fork()) == 0:
        _report_from_child(model, path, log, outcome)
    try:
        with contextlib.suppress(ChildProcessError):  # it has ended, and SIGCHLD is ignored or handled elsewhere
            os.waitpid(child, 0)
    except BaseException:
        with contextlib.suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        raise
    if not outcome.exists():
        raise InputError(f"not a valid {path.suffix[1:].upper()} file: SCIP's reader crashes or hangs on it")
    return outcome.read_text(errors="replace")


def _read(model: pyscipopt.Model, path: Path) -> tuple[str, list[str]]:
    """Why the read failed, if it did, and what SCIP printed."""
    log = path.with_name("log")
    log.touch()
    if hasattr(os, "fork"):
        failure = _trial(model, path, log)
    else:
        failure = ""
        model.setLogfile(str(log))
    model.hideOutput()
    failure = failure or _failure_of(model, path)
    model.setLogfile(None)
    model.hideOutput(False)
    return failure, log.read_text(errors="replace").splitlines()


def read_through_scip(model: pyscipopt.Model, content: bytes, extension: str, source: Path) -> set[str]:
    """Fill an empty model; return the names of the variables that SCIP's reader added."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, f"model.{extension}")
            copy.write_bytes(nl.prepared(content) if extension == "nl" else content)
            stem, is_nl, _ = source.name.rpartition(".nl")
            for names in ("col", "row") if extension == "nl" and is_nl else ():  # AMPL keeps names in their own files
                if (beside := source.with_name(f"{stem}.{names}")).is_file():
                    shutil.copyfile(beside, copy.with_suffix(f".{names}"))
            failure, lines = _read(model, copy)
    except OSError as error:
        raise InputError(f"cannot hand the file to SCIP's reader: {error.strerror}") from None
    complaints = [
        re.sub(r"^\[\S+:\d+\] ERROR: ", "", line.replace(str(copy), source.name)).strip()
        for line in lines
        if not _NOISE.search(line)
    ]
    losses = [line for line in complaints if _LOSS.search(line) and "objective function" not in line]
    if failure or losses:
        detail = "; ".join((complaints if failure else losses)[:2]) or failure
        raise InputError(f"not a valid {extension.upper()} file: {printable(detail[:300])}")
    for line in complaints[:5]:
        warn(printable(line[:300]))
    if model.getNVars() == 0:
        raise InputError("it holds no model: there are no variables")
    every = (variable.name for variable in model.getVars())
    return {name for name in every if _AUXILIARY_NAME.fullmatch(name) and name.encode() not in content}
