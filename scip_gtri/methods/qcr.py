"""The paper's method: one SDP at the root, and at every node the convex QP that its dual defines. Only on request."""

from scip_gtri.methods import lp, sdp
from scip_gtri.search.method import Plan, Unfit
from scip_gtri.search.structure import Structure
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.run import Relaxation


class Qcr(TreeMethod):
    name = "qcr"
    presolvers = lp.PlainScip.presolvers
    settings = sdp.Sdp.settings
    relaxation = Relaxation(lambda setting: sdp.configured(setting).bounder("qcr", setting), sdp.obstacle)
    races = False

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        problem = (chain := structure.once(lp.presolved_for_lp)).problem
        if reason := sdp.obstacle(structure, problem):
            return Unfit(reason, bool(sdp.too_large(problem, structure.parameter)))
        return Plan(cls, chain, leads=False, uses_lp=bool(sdp.need_for_lp(structure, problem)))
