import pytest

from tests.differential import disagreement


@pytest.mark.parametrize("first", range(0, 390, 15))
def test_no_hostile_model_gets_a_wrong_answer(first):
    answers = {seed: disagreement(seed) for seed in range(first, first + 15)}
    assert {seed: fault for seed, (fault, _) in answers.items() if fault} == {}
    # Giving up would be right too, so most must be settled.
    assert sum(status in ("optimal", "infeasible") for _, status in answers.values()) >= 13


@pytest.mark.parametrize("seed", [2800, 4332, 4487, 5465, 8176, 10489, 11372, 13563, 15835, 30252])
def test_rare_structures(seed):
    """Ranges that only rows make narrow; an integer's fractional bound; tolerances that scaling magnifies;
    an objective that cancels to its rounding error; an optimum just below the incumbent."""
    assert disagreement(seed) == ("", "optimal")
