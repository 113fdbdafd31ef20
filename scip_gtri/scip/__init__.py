"""SCIP's side of the wall: the C calls, models as arrays, parameters."""
