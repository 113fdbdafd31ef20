"""The bound for sparse max-cut and QUBO: a linear program in the edges, with odd cycles as its rows."""
