"""Whatever is done to a proof of a tiny model, what still verifies is true by enumeration."""

import copy
import itertools
import json
import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scip_gtri
from tests.proof_steps import bound, end, header, saved, vector, verdict_on

HALF = Fraction(1, 2)
MODELS = {
    "knapsack": (
        "min\n x - 2 z - 3 x * y + 2 y * z - x * z + y^2\nst\n 2 x + 3 y + z <= 7\n"
        "bounds\n -1 <= x <= 2\n y <= 3\n z <= 1\ngenerals\n x y z\nend",
        lambda x, y, z: x - 2 * z - 3 * x * y + 2 * y * z - x * z + y * y if 2 * x + 3 * y + z <= 7 else math.inf,
        [range(-1, 3), range(4), range(2)],
    ),
    "cut": (
        "min\n - 2 x - 2 y - 2 z + 2 x * y + 2 y * z + 2 x * z\nbinaries\n x y z\nend",
        lambda x, y, z: 2 * (x * y + y * z + x * z - x - y - z),
        [range(2)] * 3,
    ),
    "idle variables": (
        "min\n x - 3 x * y - y^2\nbounds\n x <= 1\n -1 <= y <= 2\n z >= 3\n -inf <= w <= -2\ngenerals\n w\nend",
        lambda x, y, z, w: x - 3 * x * y - y * y,
        [(0, HALF, 1), (-1, 0, 1, 2), (3,), (-2,)],
    ),
    "helper": (
        "min\n t\nst\n x - 4 x * y - t <= 0\n x + y = 2\nbounds\n t free\ngenerals\n x y\nend",
        lambda t, x, y: t if x - 4 * x * y <= t and x + y == 2 else math.inf,
        [range(-5, 4), range(3), range(3)],
    ),
    "curved row": (
        "min\n - x - y + x * y\nst\n x^2 - x * y >= 1\nbounds\n x <= 2\n y <= 2\nend",
        lambda x, y: x * y - x - y if x * x - x * y >= 1 else math.inf,
        [[k * HALF for k in range(5)]] * 2,
    ),
}
"""The text, the value at a point, infinite where it is infeasible, and axes of a grid that holds the optimum."""

ORDINARY = [0, 1, -1, 2, -2, 3, 0.5, -0.5, 10, -10, 1000, -1000]
EXTREME = [1.7e308, -1.7e308, 1e150, -1e30, 2**53 + 1, 2**63, -(2**63), 5e-324, -5e-324, 1e-300, 1 - 2**-53]
ABSURD = [math.inf, -math.inf, math.nan, 10**350, None, True, "1", [], {}]


def a_number(random):
    return random.choice(ORDINARY if random.random() < 0.7 else EXTREME)


def a_vector(random, among, values=None):
    places = random.sample(among, random.randint(1, min(len(among), 2)))
    return vector({place: random.choice(values) if values else a_number(random) for place in places})


def a_bound(random, size):
    """Well formed, so that it gets as far as the mathematics."""
    variables, side = range(size), random.choice(["lower", "upper", "equal"])
    triple = random.sample(range(1, size + 2), 3)
    signs = [(1, 1, 1)] * 2 + [(1, a, b) for a in (1, -1) for b in (1, -1)]  # the last four add up to a constant
    members = [member * sign for cut in signs for member, sign in zip(triple, cut, strict=True)]
    weights = [random.choice([0, 1e150, 1.7e308])] * 2 + [abs(a_number(random))] * 4
    options = {
        "pins": a_vector(random, variables, [-1, 1]),
        "rates": a_vector(random, variables),
        "rows": a_vector(random, [1]),
        "squares": a_vector(random, variables),
        "secants": {"at": [random.randrange(size)], "steps": [a_number(random)], "values": [a_number(random)]},
        "products": [{"row": 1, "side": side, "constant": a_number(random), **a_vector(random, variables)}],
        "cuts": [{"size": 3, "members": members, "weights": weights}] * random.choice([1, 9]),
        "corner": a_number(random),
        "empty": True,
    }
    return bound(**{name: options[name] for name in random.sample(list(options), random.randint(1, 2))})


def a_step(random, lower, upper):
    variables, variable = range(len(lower)), random.randrange(len(lower))
    box = {"lower": list(lower), "upper": list(upper)}
    box[random.choice(list(box))][variable] = random.choice([0, 1, 2, -1, None])
    others = [
        {"step": "narrow", "pins": random.choice([None, a_vector(random, variables, [-1, 1])]), **box},
        {"step": random.choice(["round", "imply"]), **box},
        {"step": "empty", "row": 1},
        {"step": "mirror", "variable": variable, "turned": random.sample(variables, random.randint(1, len(lower)))},
        {"step": "fold", "rows": [1], "weights": [a_number(random)], "variables": random.choice([[], [variable]])},
    ]
    return a_bound(random, len(lower)) if random.random() < 0.5 else random.choice(others)


def mutate(random, steps, lower, upper):
    place, kind = random.randrange(len(steps)), random.random()
    if kind < 0.5:
        step, root = a_step(random, lower, upper), [each.get("step") for each in steps].index("node")
        searches = step["step"] in ("bound", "narrow", "empty")
        steps.insert(random.randint(root + 1, len(steps)) if searches else random.randint(0, root), step)
    elif steps[place]["step"] == "node":
        steps.insert(random.randrange(len(steps)), {"step": "node", "node": random.randint(1, 3)})
    elif kind < 0.6:
        steps.insert(random.randrange(len(steps)), steps.pop(place))
    elif kind < 0.65:
        del steps[place]
    else:
        holder, key = steps[place], random.choice([name for name in steps[place] if name != "step"])
        while isinstance(inner := holder[key], dict | list) and inner and random.random() < 0.95:
            holder, key = inner, random.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
        holder[key] = a_number(random) if random.random() < 0.8 else copy.copy(random.choice(ABSURD))


@pytest.fixture(scope="module", params=MODELS)
def case(request, tmp_path_factory):
    (text, value, axes), folder = MODELS[request.param], tmp_path_factory.mktemp("mutations")
    model = saved(folder, text)
    scip_gtri.solve(model, proof=folder / "proof")
    steps = [json.loads(line) for line in (folder / "proof").read_text().splitlines()[1:-1]]
    optimum = min(itertools.starmap(value, itertools.product(*axes)))
    assert verdict_on(model, *steps, end(float(optimum) - 1e-3)).holds
    return model, header(model), steps, optimum


@settings(max_examples=max(settings.default.max_examples, 300))
@given(random=st.randoms(use_true_random=True))
def test_what_still_verifies_is_true(case, random):
    model, first, original, optimum = case
    steps = copy.deepcopy(original)
    lower, upper = list(steps[0]["lower"]), list(steps[0]["upper"])
    root, variable, shape = steps.index({"step": "node", "node": 1}), random.randrange(len(lower)), random.random()
    if shape < 0.4:  # with one piece, no true bound of another hides a false one
        steps[root + 1 :] = [a_bound(random, len(lower))]
    elif shape < 0.6:
        split = {"step": random.choice(["split", "ends"]), "variable": variable, "point": random.choice([0, 0.5, 1])}
        children = [step for node in (2, 3) for step in ({"step": "node", "node": node}, bound())]
        steps[root + 1 :] = [split | {"nodes": [2, 3]}, *children]
    for _ in range(random.randint(shape >= 0.4, 2)):
        mutate(random, steps, lower, upper)
    # So weak a claim holds if the steps do, and the verdict then gives all that they prove.
    verdict = verdict_on(model, *steps, end(-1e308), first=first)
    assert not verdict.holds or (not verdict.infeasible and verdict.bound <= optimum), steps
