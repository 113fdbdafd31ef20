"""Presolvers, one in each file, whose changes postsolve can undo. Free of SCIP."""
