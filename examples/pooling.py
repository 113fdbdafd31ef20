"""Haverly's pooling problem in Pyomo: the best blend, and what each limit costs.

Local solvers often stop at a profit of 0 or 100.
"""

import pyomo.environ as pyo

import scip_gtri.pyomo  # noqa: F401  (registers the solver)

# Crudes A and B mix in a pool. The pool and crude C are blended into two products with limits on sulphur.
price, demand, limit = {"X": 9, "Y": 15}, {"X": 100, "Y": 200}, {"X": 2.5, "Y": 1.5}

model = m = pyo.ConcreteModel()
m.products = pyo.Set(initialize=list(price))
m.a, m.b = pyo.Var(bounds=(0, 300)), pyo.Var(bounds=(0, 300))
m.pooled, m.c = pyo.Var(m.products, bounds=(0, 200)), pyo.Var(m.products, bounds=(0, 200))
m.sulphur = pyo.Var(bounds=(1, 3))

m.flow = pyo.Constraint(expr=m.a + m.b == sum(m.pooled.values()))
m.mix = pyo.Constraint(expr=3 * m.a + m.b == m.sulphur * sum(m.pooled.values()))
m.sold = pyo.Constraint(m.products, rule=lambda m, p: m.pooled[p] + m.c[p] <= demand[p])
m.quality = pyo.Constraint(
    m.products, rule=lambda m, p: m.sulphur * m.pooled[p] + 2 * m.c[p] <= limit[p] * (m.pooled[p] + m.c[p])
)
income = sum(price[p] * (m.pooled[p] + m.c[p]) for p in m.products)
m.profit = pyo.Objective(expr=income - 6 * m.a - 16 * m.b - 10 * sum(m.c.values()), sense=pyo.maximize)

m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("scip_gtri").solve(model)

print(f"{results.solver.termination_condition}: profit {pyo.value(m.profit):.1f}, sulphur {m.sulphur.value:.2f}%")
for p in m.products:
    if amount := pyo.value(m.pooled[p] + m.c[p]):
        print(f"{amount:.0f} of {p}, of which {m.pooled[p].value:.0f} from the pool")
        print(f"  one more unit of demand earns {m.dual[m.sold[p]]:.2f}")
        print(f"  allowing 0.01% more sulphur earns {0.01 * amount * m.dual[m.quality[p]]:.2f}")
