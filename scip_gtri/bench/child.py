"""One run, in a process of its own: `python -m scip_gtri.bench.child JOB.json RESULT.json`."""

import contextlib
import json
import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import pyscipopt

import scip_gtri
from scip_gtri.api.solving import Solve
from scip_gtri.api.sources import model_of, source_of
from scip_gtri.bench.records import FAILED, Limits, Method
from scip_gtri.problem.problem import Problem
from scip_gtri.result import finite
from scip_gtri.scip.extraction import extract
from scip_gtri.support.loading import collect_rarely
from scip_gtri.support.parent import exit_with_parent
from scip_gtri.trees.ending import status_of


def _run_gtri(source: Problem | pyscipopt.Model, method: Method, limits: Limits) -> dict[str, Any]:
    result = Solve(
        source, True, settings=method.parameters, gap=limits.gap, time_limit=limits.time_limit, seed=limits.seed
    ).run()
    names = ("status", "objective", "bound", "root_bound", "nodes", "time")
    return {name: getattr(result, name) for name in names} | {"chosen_method": result.method}


def _run_scip(source: Problem | pyscipopt.Model, method: Method, limits: Limits) -> dict[str, Any]:
    """Default settings and no plugin of ours; only the file's reader is."""
    model = model_of(source)
    model.setParams(
        {"limits/gap": limits.gap, "limits/time": limits.time_limit, "randomization/randomseedshift": limits.seed}
    )
    model.optimizeNogil()
    bound = finite(model.getDualbound())
    return {
        "status": status_of(model),
        "objective": finite(model.getObjVal()) if model.getNSols() else None,
        "bound": bound,
        "root_bound": finite(model.getDualboundRoot()) if model.getNNodes() > 1 else bound,
        "nodes": model.getNTotalNodes(),
        "time": model.getSolvingTime(),
    }


def _load_peer(name: str) -> ModuleType:
    return import_module(f"scip_gtri.bench.{name}")


def _run_peer(source: Problem | pyscipopt.Model, method: Method, limits: Limits) -> dict[str, Any]:
    return _load_peer(method.solver).solve(source if isinstance(source, Problem) else extract(source), limits)


def _peak_memory_mb() -> float | None:
    # Unlike getrusage, this does not start from the parent's figure.
    with contextlib.suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return None


def main(job_file: str, result_file: str) -> None:
    collect_rarely()
    exit_with_parent()
    job = json.loads(Path(job_file).read_text("utf-8"))
    method, limits = Method(**job["method"]), Limits(**job["limits"])
    try:
        source = source_of(job["file"])
        maximize = source.maximize if isinstance(source, Problem) else source.getObjectiveSense() == "maximize"
        run = {"gtri": _run_gtri, "scip": _run_scip}.get(method.solver, _run_peer)
        fields = {"sense": "maximize" if maximize else "minimize", **run(source, method, limits)}
    except Exception as error:
        fields = {"status": FAILED, "error": str(error) if isinstance(error, scip_gtri.InputError) else repr(error)}
    probe = pyscipopt.Model(createscip=False)
    fields["peak_memory_mb"] = _peak_memory_mb()
    fields["versions"] = {
        "scip-gtri": scip_gtri.__version__,
        "scip": f"{probe.getMajorVersion()}.{probe.getMinorVersion()}.{probe.getTechVersion()}",
        "pyscipopt": pyscipopt.__version__,
        "python": platform.python_version(),
    } | ({"gurobi": version("gurobipy")} if "gurobipy" in sys.modules else {})
    Path(result_file).write_text(json.dumps(fields), "utf-8")
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
