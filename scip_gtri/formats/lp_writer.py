"""Writing a QCQP as a CPLEX LP file that any solver reads."""

import re
from collections.abc import Sequence

import numpy as np

from scip_gtri.problem.qcqp import ONE, Qcqp, Terms

_TERMS_PER_LINE = 5
"""A written line holds at most this many terms."""
_PORTABLE = re.compile(
    r"(?![eE][0-9]|(?i:quadobjvar|st|s\.t|end|bin|gen|int|min|max|sos|inf|nan|free|bound|semi|subject|such))[A-Za-z_][A-Za-z0-9_.]{0,60}"
)


def portable_names(names: Sequence[str]) -> list[str]:
    """The same names where every LP reader takes them, and plain, distinct ones where not."""
    taken, result = {name for name in names if _PORTABLE.fullmatch(name)}, []
    kept: set[str] = set()
    for name in names:
        if name not in taken or name in kept:
            name = re.sub(r"[^A-Za-z0-9_]", "_", name)[:50]
            name = name if _PORTABLE.fullmatch(name) else f"v_{name}"
            base, copy = name, 0
            while name in taken:
                copy += 1
                name = f"{base}_{copy}"
            taken.add(name)
        kept.add(name)
        result.append(name)
    return result


def signed(value: float) -> str:
    return f"{value + 0.0:+}".removesuffix(".0")


def expression(terms: Terms, names: Sequence[str], halved: bool) -> str:
    linear, products = [], []
    for i, j, coef in zip(*(part.tolist() for part in terms), strict=True):
        if j == ONE:
            linear.append(f"{signed(coef)} {names[i]}")
        else:
            products.append(
                f"{signed(2 * coef if halved else coef)} " + (f"{names[i]}^2" if i == j else f"{names[j]} * {names[i]}")
            )
    parts = linear + (["+ [", *products, "] / 2" if halved else "]"] if products else []) or [f"0 {names[0]}"]
    return "\n  ".join(" ".join(parts[k : k + _TERMS_PER_LINE]) for k in range(0, len(parts), _TERMS_PER_LINE))


def format_lp(problem: Qcqp, names: Sequence[str], maximize: bool = False, comments: Sequence[str] = ()) -> str:
    """The file's text. With `maximize`, the negated objective is maximised. `names` must be portable.

    An objective constant becomes the cost of a variable fixed at 1, because readers disagree on constants.
    """
    sign, names = -1.0 if maximize else 1.0, list(names)
    left, right, coef = problem.terms(0)
    # An eliminated epigraph variable is fixed and in no term. SCIP would apply its bounds to its own such variable.
    kept = problem.variables_in(np.ones(problem.function_count, bool)) | (problem.box.lower < problem.box.upper)
    bounds = [(names[i], float(problem.box.lower[i]), float(problem.box.upper[i])) for i in np.flatnonzero(kept)]
    if problem.offset:
        names = portable_names([*names, "constant"])
        left, right, coef = np.append(left, problem.size), np.append(right, ONE), np.append(coef, problem.offset)
        bounds.append((names[-1], 1.0, 1.0))
    lines = [f"\\ {comment}" for comment in comments]
    lines += [
        "Maximize" if maximize else "Minimize",
        f" obj: {expression(Terms(left, right, sign * coef), names, True)}",
        "Subject To",
    ]
    for row in range(1, problem.function_count):
        lhs, rhs = float(problem.lhs[row]), float(problem.rhs[row])
        sides = [("", "=", rhs)] if lhs == rhs else [("_lower" if np.isfinite(rhs) else "", ">=", lhs), ("", "<=", rhs)]
        text = expression(problem.terms(row), names, False)
        lines += [
            f" c{row}{suffix}: {text} {relation} {signed(side)}"
            for suffix, relation, side in sides
            if np.isfinite(side)
        ]
    lines += [
        "Bounds",
        *(f" {signed(lower)} <= {name} <= {signed(upper)}" for name, lower, upper in bounds),
    ]
    if problem.integer.any():
        lines += ["Generals", *(f" {names[i]}" for i in np.flatnonzero(problem.integer & kept))]
    return "\n".join([*lines, "End", ""])
