import pytest

from tests import masquerade
from tests.differential import disagreement


@pytest.mark.parametrize("first", range(0, 390, 15))
def test_no_hostile_model_gets_a_wrong_answer(first):
    answers = {seed: disagreement(seed) for seed in range(first, first + 15)}
    assert {seed: fault for seed, (fault, _) in answers.items() if fault} == {}
    # Giving up would be right too, so most must be settled.
    assert sum(status in ("optimal", "infeasible") for _, status in answers.values()) >= 13


@pytest.mark.parametrize("first", range(0, 400, 25))
def test_no_disguise_changes_an_answer(first):
    answers = {seed: masquerade.disagreement(seed) for seed in range(first, first + 25)}
    assert {seed: fault for seed, (fault, _) in answers.items() if fault} == {}
    assert not [seed for seed, (_, status) in answers.items() if status == "inaccurate"]
    assert sum(status in ("optimal", "infeasible") for _, status in answers.values()) >= 15


@pytest.mark.parametrize("seed", [511, 8012, 14078])
def test_rare_disguises(seed):
    """An objective that only a node bounds; bounds of 1e12 and a big-M beside a slack, under SCIP's LP; a big-M in
    the side of a row in small units."""
    assert masquerade.disagreement(seed) == ("", "optimal")


def test_a_big_m_beside_a_slack_needs_no_heuristic():
    known = masquerade.case(8012)[0]
    result, _ = masquerade.answer(known, "file", False, method="scip", settings={"heuristics/gtri/freq": -1})
    assert (result.status, result.objective) == ("optimal", pytest.approx(known.optimum))


@pytest.mark.parametrize(("seed", "size"), [(35, 63), (1035, 63), (4035, 306)])
def test_disguises_reach_the_five_point_rows_and_the_low_rank_bound(seed, size):
    assert masquerade.case(seed)[0].problem.size >= size
    assert masquerade.disagreement(seed)[0] == ""


@pytest.mark.parametrize("seed", [2800, 4332, 4487, 5465, 8176, 10489, 11372, 13563, 15835, 20352, 30252, 51108])
def test_rare_structures(seed):
    """Ranges that only rows make narrow; an integer's fractional bound; tolerances that scaling magnifies;
    an objective that cancels to its rounding error; an optimum just below the incumbent; a gap that
    SCIP's presolve closes; a proof whose epigraph variable is rounded up."""
    assert disagreement(seed) == ("", "optimal")
