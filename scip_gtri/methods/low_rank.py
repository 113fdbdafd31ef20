"""The SDP of a matrix that is too large for the engine, as a product of thin factors."""

from scip_gtri.methods import sdp
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.structure import order_of
from scip_gtri.search.method import Plan, Unfit
from scip_gtri.search.structure import Structure
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.run import Relaxation


def takes_over(structure: Structure, problem: Qcqp) -> bool:
    is_beyond_engine = order_of(problem) > structure.parameter("relaxing/gtri/maxorder")
    return is_beyond_engine and not structure.original.is_open and sdp.has_low_rank_bound(problem, structure.parameter)


class LowRank(TreeMethod):
    name = "sdp"
    presolvers = sdp.Sdp.presolvers
    settings = sdp.Sdp.settings
    relaxation = Relaxation(lambda setting: sdp.configured(setting).low_rank(setting, with_cuts=True))
    shares_boxes = False  # its tree is mostly one box, on which it keeps working

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        if sdp.is_linear_program(structure):
            return Unfit()
        problem = (chain := structure.once(sdp.presolved_for_sdp)).problem
        if not takes_over(structure, problem) or sdp.need_for_lp(structure, problem):
            return Unfit()
        return sdp.judged(structure, Plan(cls, chain))
