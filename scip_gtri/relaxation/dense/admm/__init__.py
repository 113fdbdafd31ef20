"""The built-in first-order back end."""

from scip_gtri.relaxation.dense.admm.solver import Admm

__all__ = ["Admm"]
