"""Branching where the relaxation is weakest."""

from typing import Any, ClassVar

from pyscipopt import SCIP_RESULT, Branchrule

from scip_gtri.plugins.base import NAME, Plugin, Result, guarded
from scip_gtri.trees.setups import let_us_branch


class SdpBranchrule(Plugin, Branchrule):
    """Splits the variable whose products the node's relaxation misjudges most.

    Without a relaxator it solves the relaxation itself. Keyword arguments are the parameters
    under `branching/gtri/`.
    """

    section = "branching"
    defaults: ClassVar[dict[str, Any]] = {
        "name": NAME,
        "desc": "branching on the SDP's error",
        "priority": 100000,
        "maxdepth": -1,
        "maxbounddist": 1.0,
    }

    @guarded()
    def branchinit(self) -> None:
        self.begin_solve()

    @guarded()
    def branchinitsol(self) -> None:
        run = self.session.run
        if (
            self.session.installation is None
            and run.relaxation
            and not run.relaxation.obstacle(run.state.structure, run.problem)
        ):
            let_us_branch(run.parameters)

    def branchexitsol(self) -> None:
        self.session.end_tree()

    def branchexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def branchexecext(self, allowaddcons: bool) -> Result | None:
        run = self.session.run
        result = self.session.tree.branch(self.statistics) if run.relaxation and run.plan.uses_lp else None
        return None if result is None else {"result": result}

    def branchexeclp(self, allowaddcons: bool) -> Result:
        return {"result": SCIP_RESULT.DIDNOTRUN}

    def branchexecps(self, allowaddcons: bool) -> Result:
        return {"result": SCIP_RESULT.DIDNOTRUN}
