"""Bounds for convex problems, from a convex solver's multipliers. Nothing here needs a compiled kernel."""
