import pytest

from tests.differential import VARIANTS, disagreement


@pytest.mark.parametrize("seed", range(10_000, 10_096))
def test_we_agree_with_plain_scip(seed):
    problem, status = disagreement(seed, VARIANTS[seed % len(VARIANTS)], time_limit=60)
    assert problem == ""
    assert status in ("optimal", "infeasible")
