"""The interface to SCIP: the C calls, models as arrays, parameters."""
