"""Results that cannot all be right."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from scip_gtri.bench.records import Reference, Row, Run

_REFERENCE_GAP = 1e-4
"""Two results, or a result and a reference value, may differ by this relative amount without contradiction."""
_ABSOLUTE = 1e-5
"""Results may also differ by this absolute amount, since solvers accept rows that are violated by 1e-6."""


class _Claim(NamedTuple):
    """With the objective turned to minimisation, the optimum lies in [least, most]."""

    source: str
    least: float
    most: float
    statement: str


def _row_claim(row: Row, sign: float, gap: float) -> _Claim:
    least = -math.inf if row.bound is None else sign * row.bound
    most = math.inf if row.objective is None else sign * row.objective
    if row.status == "optimal" and row.objective is not None:
        least = max(least, most - gap * abs(most))
    elif row.status in ("infeasible", "unbounded"):
        least = most = math.inf if row.status == "infeasible" else -math.inf
    return _Claim(row.method, least, most, f"{row.status}, objective {row.objective}, bound {row.bound}")


def _reference_claim(reference: Reference, sign: float) -> _Claim:
    value = sign * (reference.value or 0.0)
    least, most = {
        "opt": (value, value),
        "best": (-math.inf, value),
        "bestdual": (value, math.inf),
        "inf": (math.inf, math.inf),
        "unbd": (-math.inf, -math.inf),
        "feas": (-math.inf, 1e20),
    }.get(reference.kind, (-math.inf, math.inf))
    return _Claim(
        "the reference", least, most, f"={reference.kind}=" + ("" if reference.value is None else f" {reference.value}")
    )


def _above(least: float, most: float) -> bool:
    if math.isinf(least) or math.isinf(most):
        return least > most
    return least - most > _REFERENCE_GAP * max(abs(least), abs(most)) + _ABSOLUTE


def _conflicts(claims: list[_Claim], methods: int) -> Iterator[str]:
    for index, one in enumerate(claims[:methods]):
        if _above(one.least, one.most):
            yield f"{one.source} ({one.statement}) contradicts itself"
        for other in claims[index + 1 :]:
            if _above(one.least, other.most) or _above(other.least, one.most):
                yield f"{one.source} ({one.statement}) contradicts {other.source} ({other.statement})"


def find_contradictions(run: Run, rows: list[Row]) -> dict[str, list[str]]:
    """For each instance on which a method disagrees with the reference or with another method, how."""
    by_instance = defaultdict(list)
    for row in rows:
        if row.sense is not None:
            by_instance[row.instance].append(row)
    found = {}
    for instance, results in sorted(by_instance.items()):
        sign = -1.0 if results[0].sense == "maximize" else 1.0
        claims = [_row_claim(row, sign, run.limits.gap) for row in sorted(results, key=lambda row: row.method)]
        claims += [_reference_claim(reference, sign) for reference in run.references.get(instance, [])]
        if conflicts := list(_conflicts(claims, len(results))):
            found[instance] = conflicts
    return found
