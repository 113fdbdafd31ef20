"""The built-in first-order back end."""

from scip_gtri.relaxation.backends.admm.solver import Admm

__all__ = ["Admm"]
