"""Certified bounds on a QCQP over a box. Free of SCIP."""
