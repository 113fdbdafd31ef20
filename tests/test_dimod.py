"""The sampler, against dimod's own tests and its solvers by enumeration."""

import unittest

import dimod
import dimod.testing
import numpy as np
import pytest

from scip_gtri import InputError, iis
from scip_gtri.dimod import Sampler


@dimod.testing.load_sampler_bqm_tests(Sampler)
class TestByDimod(unittest.TestCase):
    def test_interface(self):
        dimod.testing.assert_sampler_api(Sampler())


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e9), (1e-9, 0)])
def test_the_ground_state_is_exact(vartype, scale, offset):
    random = np.random.default_rng(2)
    linear, quadratic = scale * random.normal(size=12), scale * np.triu(random.normal(size=(12, 12)), 1)
    bqm = dimod.BQM(linear, quadratic, offset, vartype)
    bqm.relabel_variables({0: "1", 2: ("a", 1), 3: frozenset([4]), 4: "nul\0"})
    samples, best = Sampler().sample(bqm), dimod.ExactSolver().sample(bqm).first
    assert samples.first.sample == best.sample and samples.info["status"] == "optimal"
    assert samples.info["bound"] == pytest.approx(best.energy, rel=0, abs=1e-4 * scale)


@pytest.mark.parametrize("penalty", ["linear", "quadratic"])
def test_spins_discrete_and_soft_constraints(penalty):
    (a, b, c), s, n = dimod.Binaries("abc"), dimod.Spin("s"), dimod.Integer("n", lower_bound=-2, upper_bound=4)
    cqm = dimod.ConstrainedQuadraticModel()
    cqm.set_objective(3 * a * s - n * n + 2 * b * n + 2 * c * s - 5 * a - 4 * c + 7)
    cqm.add_discrete("abc")
    cqm.add_constraint(n * s + 1 >= -2)
    cqm.add_constraint(3 * a + c + 1 <= 1.5, weight=1.5, penalty=penalty)
    cqm.add_constraint(b + c - s == -1.5, weight=0.3, penalty=penalty)
    best = dimod.ExactCQMSolver().sample_cqm(cqm).filter(lambda row: row.is_feasible).first
    samples = Sampler().sample_cqm(cqm)
    assert samples.first.is_feasible and samples.first.energy == pytest.approx(best.energy)
    assert samples.info["bound"] == pytest.approx(best.energy, abs=1e-4)


def test_real_variables():
    cqm, r, n = dimod.ConstrainedQuadraticModel(), dimod.Real("r"), dimod.Integer("n", upper_bound=3)
    cqm.set_objective(r - n * n)
    cqm.add_constraint(2 * r - n >= 0)
    assert Sampler().sample_cqm(cqm).first.sample == pytest.approx({"r": 1.5, "n": 3})


def test_parameters_and_bad_input():
    sampler, couplings = Sampler(), {("a", "b"): 1.0, ("b", "c"): -2.0}
    started = sampler.sample_ising({}, couplings, start={"a": 1, "b": 1, "c": -1}, time_limit=0)
    assert (started.first.energy, started.info["status"]) == (3, "timelimit")
    assert len(sampler.sample_ising({}, couplings, time_limit=0)) == 0
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning):
        assert sampler.sample_ising({}, couplings, num_sweeps=10).first.energy == -3
    with pytest.raises(InputError, match="NaN"):
        sampler.sample_qubo({(0, 1): np.nan})
    with pytest.raises(InputError, match="sample_cqm"):
        sampler.sample(dimod.ConstrainedQuadraticModel())


def test_num_reads_gives_the_best_samples():
    bqm = dimod.generators.ran_r(3, 7, seed=1)
    samples, exact = Sampler().sample(bqm, num_reads=10), dimod.ExactSolver().sample(bqm)
    assert samples.record.energy.tolist() == sorted(exact.record.energy)[:10] and len(samples.aggregate()) == 10
    assert len(Sampler().sample_ising({"a": 1}, {}, num_reads=5)) == 2
    with pytest.raises(InputError, match="num_reads must be"):
        Sampler().sample(bqm, num_reads=0)


def test_a_conflict_has_the_constraints_labels():
    (x, y, z), cqm = dimod.Binaries("xyz"), dimod.ConstrainedQuadraticModel()
    for label, comparison in {"both": x * y >= 1, "spare": y + z >= 1, "one": x + y <= 1}.items():
        cqm.add_constraint(comparison, label)
    assert iis(cqm).rows == ["both", "one"]
