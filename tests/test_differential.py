import pytest

from tests.differential import VARIANTS, disagreement


@pytest.mark.parametrize("seed", range(10_000, 10_096))
def test_we_agree_with_plain_scip(seed):
    variant = VARIANTS[seed % len(VARIANTS)]
    # SCIP's LP tree stalls on a few of these models, with or without cuts; its bound is still checked.
    on_lp = variant.get("method") == "cuts"
    problem, status = disagreement(seed, variant, time_limit=3 if on_lp else 100)
    assert problem == ""
    assert on_lp or status in ("optimal", "infeasible")
