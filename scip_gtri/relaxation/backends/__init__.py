"""Solvers that take a relaxation with all its rows written out."""
