"""The ways in from Python: `solve`, `install`, `solve_qp`, `read` and the root relaxations."""
