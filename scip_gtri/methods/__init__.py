"""The methods, a file each. To add one, write a subclass of `Method` or `TreeMethod`, and register it here."""

from scip_gtri.methods.chordal import Chordal
from scip_gtri.methods.components import Components
from scip_gtri.methods.convex import Convex, ConvexTree, ScaledConvex
from scip_gtri.methods.cycles import Cycles
from scip_gtri.methods.low_rank import LowRank
from scip_gtri.methods.lp import Cuts, PlainScip
from scip_gtri.methods.qcr import Qcr
from scip_gtri.methods.rlt import Rlt
from scip_gtri.methods.sdp import Sdp
from scip_gtri.scip.parameters import METHOD_NAMES
from scip_gtri.search.method import METHODS, Method


def register(method: type[Method], first: bool = False) -> None:
    """Under `auto`, methods are asked to lead in the order of their registration, unless one is put `first`."""
    METHODS.insert(0 if first else len(METHODS), method)
    if method.name not in METHOD_NAMES:
        METHOD_NAMES.append(method.name)


for _method in (Convex, ScaledConvex, Components, ConvexTree, Chordal, Cycles, LowRank, Sdp, Rlt, Qcr, Cuts, PlainScip):
    register(_method)
