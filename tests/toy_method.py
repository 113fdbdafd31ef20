"""A method from outside the package: it halves boxes of binaries, and bounds them by interval arithmetic."""

from scip_gtri.problem.intervals import function_ranges
from scip_gtri.relaxation.splits import with_range
from scip_gtri.result import Status
from scip_gtri.search.frontier import Frontier, OpenBox
from scip_gtri.search.method import Method, Plan, Unfit


class Halving(Method):
    name, leads, patience = "halving", True, 1e5

    @classmethod
    def propose(cls, structure):
        problem = (chain := structure.presolved(cls.presolvers)).problem
        fits = problem.function_count == 1 and problem.binary[problem.box.free].all()
        return Plan(cls, chain, "all is binary", cls.leads, cls.patience) if fits else Unfit()

    def __init__(self, plan, view):
        super().__init__(plan, view)
        self.boxes, self.nodes = [OpenBox(view.problem.box, -float("inf"))], 0

    def advance(self, work):
        view, until = self.view, self.work + work
        while self.boxes and self.work < until:
            box, self.work, self.nodes = self.boxes.pop().box, self.work + 1000, self.nodes + 1
            view.offer(box.lower)
            bound = function_ranges(view.problem, box)[0][0] + view.problem.offset
            if bound < view.upper_bound and box.free.any():
                self.boxes += [OpenBox(with_range(box, box.free.argmax(), end, end), bound) for end in (0, 1)]
        view.report(self.frontier().bound, self.nodes, len(self.boxes))
        self.status = None if self.boxes else Status.OPTIMAL

    def frontier(self):
        return Frontier(list(self.boxes), self.view.upper_bound)

    def resume(self, frontier):
        self.boxes = list(frontier.boxes)
