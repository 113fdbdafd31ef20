"""The efficient frontier of portfolios of at most three assets, and the limits that bind on it, in CVXPY.

Correlations estimated pair by pair need not be positive semidefinite, and these are not. So the
problem is nonconvex, and CVXPY's own solvers refuse it.
"""

import cvxpy as cp
import numpy as np

import scip_gtri.cvxpy

random = np.random.default_rng(1)
count = 8
correlation = np.triu(random.uniform(-0.4, 0.9, (count, count)), 1)
correlation += correlation.T + np.eye(count)
volatility, returns = random.uniform(10, 30, count), random.uniform(2, 12, count)
covariance = correlation * np.outer(volatility, volatility)

share = cp.Variable(count, nonneg=True)
held = cp.Variable(count, boolean=True)
wanted, today = cp.Parameter(), np.full(count, 1 / count)
limits = {
    "return": returns @ share >= wanted,
    "turnover": cp.norm1(share - today) <= 1.3,
    "largest share": cp.max(share) <= 0.45,
}
rules = [cp.sum(share) == 1, share <= held, cp.sum(held) <= 3]
problem = cp.Problem(cp.Minimize(cp.quad_form(share, covariance)), [*limits.values(), *rules])

frontier = {}
for wanted.value in (9, 10, 10.5, 11, 11.5):
    problem.solve(method="scip_gtri", duals=True, time_limit=60)
    if problem.status == "infeasible":
        conflict = scip_gtri.iis(problem)
        names = [name for k, name in enumerate(limits) if f"constraints[{k}]" in conflict.rows]
        print(f"return {wanted.value}: out of reach; the limits in conflict are {', '.join(names)}")
        continue
    frontier[wanted.value] = problem.value
    print(f"return {wanted.value}: {problem.status}, variance {problem.value:.2f}, shares {share.value.round(2)}")
    for name, limit in limits.items():
        if limit.dual_value > 1e-6:
            print(f"  {name} binds: easing it by 0.01 saves {0.01 * limit.dual_value:.3f}")
