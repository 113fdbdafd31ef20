"""What all our plugins do alike: options, statistics, and exceptions."""

import functools
import time
from collections.abc import Callable
from typing import Any, ClassVar

import pyscipopt
from pyscipopt import SCIP_RESULT

from scip_gtri.methods.sdp import Sdp
from scip_gtri.plugins.hosting import open_lone_run
from scip_gtri.result import Statistics
from scip_gtri.scip.parameters import checked
from scip_gtri.support.loading import loading_in
from scip_gtri.trees.session import Session

NAME = "gtri"

Result = dict[str, Any]


class Plugin:
    """Mixed into PySCIPOpt's plugin classes. Keyword arguments are the parameters of the plugin's section."""

    section: ClassVar[str]
    defaults: ClassVar[dict[str, Any]]
    """The arguments that PySCIPOpt's `include...` method needs for this plugin."""

    model: pyscipopt.Model

    def __init__(self, **options: object) -> None:
        names = {f"{self.section}/{NAME}/{key}": value for key, value in options.items()}
        self._options = {name: checked(name, value) for name, value in names.items()}
        self._session: Session | None = None
        self.statistics = Statistics()

    @property
    def session(self) -> Session:
        return self._session or self.attach()

    def attach(self) -> Session:
        """Join the model. A stock model gives no sign of an inclusion, so there this waits for the solve."""
        self._session = session = Session.of(self.model)
        session.open_run = session.open_run or open_lone_run
        session.default_relaxation = Sdp.relaxation
        for name, value in self._options.items():
            session.parameters.prefer(name, value)
        return session

    def begin_solve(self) -> None:
        """To be called as the problem is transformed, so that the plugin has joined before anything else runs."""
        self.statistics = Statistics()
        self.session.begin_solve()

    def parameter(self, key: str) -> Any:
        return self.session.parameters(f"{self.section}/{NAME}/{key}")


def guarded(fallback: int = SCIP_RESULT.DIDNOTRUN) -> Callable[[Callable[..., Result | None]], Callable[..., Result]]:
    """Time a callback and keep its exception, which SCIP would turn into "unspecified error"."""

    def decorate(callback: Callable[..., Result | None]) -> Callable[..., Result]:
        @functools.wraps(callback)
        def run(plugin: Plugin, *arguments: Any) -> Result:
            session, began = plugin.session, time.perf_counter()
            try:
                if not (session.error and session.raises_errors):
                    with loading_in(session.loading):
                        return callback(plugin, *arguments) or {"result": fallback}
            except BaseException as error:
                session.error = error
                if not session.raises_errors:
                    raise  # PySCIPOpt prints the traceback, and `optimize` fails
            finally:
                plugin.statistics.time += time.perf_counter() - began
            session.scip.interrupt()
            return {"result": fallback}

        return run

    return decorate
