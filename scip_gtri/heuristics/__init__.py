"""Local search for feasible points. Free of SCIP."""
