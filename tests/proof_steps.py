"""Proofs written by hand, for models given as text."""

import json
import warnings

import scip_gtri
from scip_gtri.api.reading import load
from scip_gtri.problem.checksum import checksum

ROOT_NODE = {"step": "node", "node": 1}


def vector(entries=None):
    return {"at": list(entries or {}), "values": list((entries or {}).values())}


def bound(**fields):
    vectors = {name: vector() for name in ("pins", "rows", "squares")}
    rest = {"rates": None, "secants": vector() | {"steps": []}, "products": [], "cuts": [], "corner": 0, "empty": False}
    return {"step": "bound", **vectors, **rest, **fields}


def end(bound=None, solution=None, infeasible=False):
    return {"step": "end", "infeasible": infeasible, "bound": bound, "solution": solution}


def header(model):
    with warnings.catch_warnings(action="ignore"):
        problem = load(model)
    return {"kind": "scip-gtri proof", "format": 1, "model": checksum(problem.qcqp, problem.maximize)}


def saved(folder, text, name="model.lp"):
    (folder / name).write_text(text)
    return folder / name


def verdict_on(model, *steps, first=None):
    """A step is an object or the text of its line. The header is the model's unless `first` is given."""
    lines = (step if isinstance(step, str) else json.dumps(step) for step in (first or header(model), *steps))
    with warnings.catch_warnings(action="ignore"):
        return scip_gtri.verify(model, saved(model.parent, "".join(line + "\n" for line in lines), "by_hand.proof"))
