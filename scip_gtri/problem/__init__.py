"""The QCQP as arrays. NumPy only."""
