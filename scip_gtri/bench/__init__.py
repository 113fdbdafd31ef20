"""Benchmark runs, their statistics and the report."""
