"""General triangle cuts on SCIP's own product variables."""

from typing import Any, ClassVar

from pyscipopt import Sepa

from scip_gtri.plugins.base import NAME, Plugin, Result, guarded
from scip_gtri.trees.separation import Separation
from scip_gtri.trees.session import Session

_STOCK_FREQUENCY = 10


class GeneralTriangleSepa(Plugin, Sepa):
    """Separates the triangle inequalities of each node's local box, and odd cycles where triangles are few.

    Keyword arguments are the parameters under `separating/gtri/`, such as `form="paper"`.
    """

    section = "separating"
    defaults: ClassVar[dict[str, Any]] = {
        "name": NAME,
        "desc": "general triangle inequalities",
        "priority": 1000,
        "freq": 1,
    }
    _separation: Separation | None = None

    def attach(self) -> Session:
        session = super().attach()
        # Stock defaults would call a separator at every tenth depth at most.
        if self.model.getParam(f"separating/{self.name}/freq") == _STOCK_FREQUENCY:
            session.parameters.prefer(f"separating/{self.name}/freq", 1)
        session.parameters.prefer(f"separating/{self.name}/expbackoff", 1)
        return session

    @guarded()
    def sepainit(self) -> None:
        self.begin_solve()

    def sepaexitsol(self) -> None:
        self._separation = None

    def sepaexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def sepaexeclp(self) -> Result | None:
        self._separation = self._separation or Separation(self.session, self.name, self.statistics)
        result = self._separation.separate()
        return None if result is None else {"result": result}
