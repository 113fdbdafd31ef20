"""What a search tells whoever writes its proof. By default nobody does. Importing this loads no solver."""

from collections.abc import Sequence

from scip_gtri.problem.narrowing import Rule
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.sdp import Multipliers, Sdp
from scip_gtri.support.arrays import Floats


class Record:
    def enter(self, node: int) -> Box | None:
        """The following steps are about this node. Returns its box, if that is known exactly."""

    def empty(self, row: int) -> None:
        """No point of the box meets this row."""

    def bound(
        self, sdp: Sdp, multipliers: Multipliers, certified: float, pins: Floats, rates: Floats | None = None
    ) -> None:
        """A rate is a reward for a variable's distance from its upper bound or, if negative, from its lower."""

    def narrow(self, box: Box, pins: Floats | None = None) -> None:
        """By the last bound with rates or, given pins, by the last without."""

    def split(self, variable: int, rule: Rule, pieces: Sequence[Box], nodes: Sequence[int]) -> None:
        """The node is replaced by these."""
