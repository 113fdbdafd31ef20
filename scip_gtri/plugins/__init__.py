"""Thin adapters between SCIP's callbacks and the mathematics."""
