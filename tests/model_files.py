"""Saving a model file, and seeing what was read from it."""

import warnings

from scip_gtri import InputWarning
from scip_gtri.api.reading import load
from scip_gtri.problem.qcqp import ONE


def saved(folder, content, name="model.lp"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def replaced(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def loaded(path, **options):
    """The problem, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        return load(path, **options), "\n".join(str(warning.message) for warning in caught)


def terms_of(problem, function):
    """By the names of their variables, and in the user's sense."""
    sign, found = problem.sense if function == 0 else 1.0, {}
    for i, j, coef in zip(*(part.tolist() for part in problem.qcqp.terms(function)), strict=True):
        found[" ".join(sorted(problem.names[k] for k in (i, j) if k != ONE))] = sign * coef
    return found


def summary(problem):
    qcqp = problem.qcqp
    columns = zip(qcqp.box.lower.tolist(), qcqp.box.upper.tolist(), qcqp.integer.tolist(), strict=True)
    rows = enumerate(problem.row_names, 1)
    return {
        "maximize": problem.maximize,
        "objective": terms_of(problem, 0),
        "constant": problem.sense * qcqp.offset,
        **dict(zip(problem.names, columns, strict=True)),
        **{f"{name}:": (float(qcqp.lhs[r]), terms_of(problem, r), float(qcqp.rhs[r])) for r, name in rows},
    }
