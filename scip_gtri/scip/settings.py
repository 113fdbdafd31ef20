"""Setting parameters so that a typo is an error, and borrowing them for one solve."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import pyscipopt

from scip_gtri.errors import InputError
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.parameters import PARAMETERS, Value, add_parameters, checked, convert
from scip_gtri.support.messages import did_you_mean


def _set_parameter(model: pyscipopt.Model, name: str, value: object) -> None:
    """Set one of SCIP's parameters or ours, from a value or its text."""
    scip = Scip(model)
    if not scip.has_parameter(name):
        raise InputError(f"unknown parameter {name}{did_you_mean(name, model.getParams())}")
    if scip.is_fixed(name):
        raise InputError(f"{name} is fixed in this model, so it cannot be set")
    if name in PARAMETERS:
        converted = checked(name, value)
    else:
        converted, allowed = convert(name, value, model.getParam(name)), scip.allowed_values(name)
        if isinstance(allowed, str) and converted not in list(allowed):
            raise InputError(f"{name} cannot be {converted!r} (allowed: {', '.join(allowed)})")
        if isinstance(allowed, tuple) and not isinstance(converted, str) and not allowed[0] <= converted <= allowed[1]:
            raise InputError(f"{name} cannot be {converted} (allowed: {allowed[0]:g} to {allowed[1]:g})")
    pyscipopt.Model.setParam(model, name, converted)


def ours(model: pyscipopt.Model, values: Mapping[str, object]) -> dict[str, Value]:
    """Our parameters among `values`, checked. SCIP's own are passed over, and unknown ones refused."""
    scip = Scip(model)
    return {
        name: checked(name, value)
        for name, value in values.items()
        if name in PARAMETERS or not scip.has_parameter(name)
    }


class Parameters:
    """One model's parameters. SCIP cannot tell a value that was set from an equal default, so we note ours."""

    def __init__(self, model: pyscipopt.Model) -> None:
        self.model, self.scip = model, Scip(model)
        add_parameters(model)
        self._chosen: set[str] = set()
        self._borrowed: dict[str, tuple[object, object]] = {}

    def __call__(self, name: str) -> Any:
        # A stock model takes any text for a string parameter, so our values are checked as they are read.
        value = self.model.getParam(name)
        return checked(name, value) if name in PARAMETERS else value

    def off_the_clock(self) -> AbstractContextManager[None]:
        return self.scip.clock_paused(by_cpu=self("timing/clocktype") == 1)

    def apply(self, values: Mapping[str, object]) -> None:
        """Set parameters on the user's behalf."""
        for name, value in values.items():
            _set_parameter(self.model, name, value)
            self._chosen.add(name)
            self._borrowed.pop(name, None)

    def is_free(self, name: str) -> bool:
        """Whether the user has left it to us."""
        if name in self._borrowed:
            return True
        return name not in self._chosen and self.scip.is_default(name) and not self.scip.is_fixed(name)

    def users_value(self, name: str) -> Any:
        return self._borrowed[name][0] if name in self._borrowed else self(name)

    def prefer(self, name: str, value: object) -> None:
        """Set a parameter for good, unless the user has."""
        if self.is_free(name):
            _set_parameter(self.model, name, value)

    def borrow(self, name: str, value: object, insist: bool = False) -> None:
        """Set a parameter for this solve. Unless we insist, what the user has set stays."""
        if self.is_free(name) or (insist and not self.scip.is_fixed(name)):
            self._borrowed[name] = self.users_value(name), value
            pyscipopt.Model.setParam(self.model, name, value)

    def give_back_only(self, *names: str) -> None:
        self.give_back(*set(self._borrowed) - set(names))

    def give_back(self, *kept: str) -> None:
        """Restore the borrowed parameters, but for those named and those that the user has changed since."""
        for name in [name for name in self._borrowed if name not in kept]:
            before, ours = self._borrowed.pop(name)
            if self.model.getParam(name) == ours and not self.scip.is_fixed(name):
                pyscipopt.Model.setParam(self.model, name, before)

    def inherit(self, other: "Parameters", changes: Mapping[str, object]) -> None:
        """Take over what the user has set in another model, with some changes."""
        self.scip.lib.SCIPcopyParamSettings(other.scip.pointer, self.scip.pointer)
        self._chosen = set(other._chosen)
        for name, value in ({name: before for name, (before, _) in other._borrowed.items()} | dict(changes)).items():
            self.scip.lib.SCIPunfixParam(self.scip.pointer, name.encode())
            pyscipopt.Model.setParam(self.model, name, value)
