"""The CPLEX LP format, as solvers, modelling tools and people write it.

SCIP's own LP reader skips what it does not know, so it can solve a different model than the one in
the file. This one either reads a line or refuses it.
"""

import math
from collections.abc import Callable

from scip_gtri.formats import general, lp_bulk, lp_functions
from scip_gtri.formats.description import OBJECTIVE, Condition, Description, Expression
from scip_gtri.formats.lp_expressions import ExpressionReader
from scip_gtri.formats.lp_sections import LISTS, SENSES, Section, near_section_word, split_sections, unknown_section
from scip_gtri.formats.lp_tokens import END, NOT_NAME_STARTS, RELATIONS, Tokens
from scip_gtri.formats.text import LineError
from scip_gtri.problem.constraints import OrderedSet
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.messages import quoted, warn

_GUROBI_MARK = "\\ LP format - for model browsing"
_ARROWS = {("->",): (True, False), ("<", "->"): (True, True), ("<", "-"): (False, True)}
"""Whether the binary's value implies the row, and whether the row implies the value."""
_FUNCTION_SECTIONS = {
    "General Constraints": lp_functions.general_constraints,
    "PWLObj": lp_functions.piecewise_costs,
    "PWL": lp_functions.sloped_functions,
}


class _Reader(ExpressionReader):
    def __init__(self, text: str, description: Description, polynomial: bool) -> None:
        super().__init__(description, polynomial)
        self.spaced, self.bulk = _GUROBI_MARK in text[:1000], lp_bulk.BulkReader(self.description, len(text))
        self.given_lower: set[int] = set()
        self.binaries: list[int] = []
        self.thresholds: list[tuple[str, int, float, int]] = []
        """Xpress's thresholds, each as its section, variable, value and line."""
        self.functions: list[general.Function] = []
        self.set_count = 0

    def objective(self, section: Section) -> None:
        self.description.maximize = section.kind == "Maximize"
        if self.bulk.take_objective(section.text):
            return
        tokens = Tokens(section, self.spaced)
        tokens.label()
        self.description.add_expression(OBJECTIVE, self.expression(tokens, objective=True))
        if tokens.peek() != END:
            raise tokens.error("+, - or Subject To")

    def rows(self, section: Section) -> None:
        first = len(self.description.lhs)
        for piece in lp_bulk.pieces(section):
            if not self.bulk.take_rows(piece.text):
                tokens = Tokens(piece, self.spaced)
                while tokens.peek() != END:
                    self._row(tokens)
        if section.kind == "User Cuts":
            self.description.unused_rows.update(range(first, len(self.description.lhs)))

    def _condition(self, tokens: Tokens) -> Condition | None:
        if tokens.peek(1) != "=" or tokens.peek(2) not in ("0", "1"):
            return None
        for arrow, meaning in _ARROWS.items():
            if arrow == (tokens.peek(3), tokens.peek(4))[: len(arrow)]:
                line, value = tokens.line, tokens.peek(2) == "1"
                switch = self.variable(tokens)
                tokens.at += 2 + len(arrow)
                return Condition(switch, value, line, *meaning)
        return None

    def _row(self, tokens: Tokens) -> None:
        name = tokens.label() or f"R{len(self.description.lhs)}"
        condition = self._condition(tokens)
        sides = [(tokens.number(), -tokens.relation())] if tokens.leads_with_number() else []
        expression = self.expression(tokens)
        if tokens.peek() == "=" and tokens.peek(1).upper() in ("S1", "S2") and not sides and condition is None:
            self._set_as_row(tokens, name, expression)
        else:
            if tokens.peek() in RELATIONS or not sides:
                sides.append((tokens.relation(), tokens.number())[::-1])
            if len(sides) == 2 and sides[0][1] * sides[1][1] >= 0:
                tokens.at -= 1
                raise LineError(tokens.line, "the two relations of a ranged row must point the same way")
            lhs = next((value for value, relation in sides if relation >= 0), -math.inf)
            rhs = next((value for value, relation in sides if relation <= 0), math.inf)
            row = self.description.add_row(name, lhs, rhs, expression)
            if condition is not None:
                self.description.conditions[row] = condition
        if not tokens.starts_line and tokens.peek(1) != ":":
            raise LineError(
                tokens.line, f"{quoted(tokens.peek())} follows the right-hand side, which must be a single number"
            )

    def _set_as_row(self, tokens: Tokens, name: str, weights: Expression) -> None:
        """Xpress writes an ordered set as `x + 2 y = S1`."""
        if weights.constant or weights.monomials or any(second != ONE for second in weights.second):
            raise LineError(tokens.line, "an ordered set holds only variables and their weights")
        self._add_set(OrderedSet(name, int(tokens.peek(1)[1]), weights.first, weights.coef), tokens.line)
        tokens.at += 2

    def _add_set(self, group: OrderedSet, line: int) -> None:
        self.set_count += 1
        general.add_ordered_set(self.description, group, line)

    def _declared(self, tokens: Tokens) -> int:
        name = tokens.peek()
        if name not in self.index and name[0] not in NOT_NAME_STARTS:
            is_bound = tokens.peek(1).lower() in (*RELATIONS, "free") or tokens.peek(-1) in RELATIONS
            if not is_bound and tokens.starts_line and near_section_word(name):
                raise unknown_section(tokens.line, name)
            if name.lower() in self.index or name.upper() in self.index:
                doubt = "is in no row; names differ by upper and lower case"
                self.description.doubts.add(tokens.line, quoted(name), doubt)
        return self.variable(tokens)

    def _bound(self, tokens: Tokens, lower: dict[int, float], upper: dict[int, float]) -> None:
        sides = [(tokens.number(), -tokens.relation())] if tokens.leads_with_number() else []
        index = self._declared(tokens)
        if tokens.peek().lower() == "free" and not sides:
            tokens.take()
            sides = [(-math.inf, 1), (math.inf, -1)]
        elif tokens.peek() in RELATIONS or not sides:
            sides.append((tokens.relation(), tokens.number())[::-1])
        if not tokens.starts_line and tokens.peek() not in self.index and not tokens.leads_with_number():
            raise tokens.error("the end of the bound")
        for value, relation in sides:
            if relation >= 0:
                lower[index] = value
            if relation <= 0:
                upper[index] = value

    def bounds(self, section: Section) -> None:
        for piece in lp_bulk.pieces(section):
            if (found := self.bulk.take_bounds(piece.text)) is None:
                tokens, found = Tokens(piece, self.spaced), ({}, {})
                while tokens.peek() != END:
                    self._bound(tokens, *found)
            for given, values in zip(found, (self.description.lower, self.description.upper), strict=True):
                for index, value in given.items():
                    values[index] = value
            self.given_lower.update(found[0])

    def _listed(self, section: Section) -> list[int]:
        """The variables that stand in a list without a threshold."""
        if section.kind != "Partial Integers" and self.index.keys() >= set(words := section.text.split()):
            return [self.index[word] for word in words]
        tokens, found = Tokens(section, self.spaced), []
        while tokens.peek() != END:
            index, line = self._declared(tokens), tokens.line
            if section.kind not in ("Generals", "Binaries") and RELATIONS.get(tokens.peek()) == 1:
                tokens.take()
                self.thresholds.append((section.kind, index, tokens.number(), line))
            elif section.kind == "Partial Integers":
                raise tokens.error(">= and the value from which the variable is continuous")
            else:
                found.append(index)
        return found

    def names(self, section: Section) -> None:
        variables = self._listed(section)
        if section.kind.startswith("Semi"):
            self.description.semicontinuous.update(variables)
        if section.kind != "Semi-Continuous":
            self.description.integers.update(variables)
        if section.kind == "Binaries":
            self.binaries += variables

    def ordered_sets(self, section: Section) -> None:
        tokens = Tokens(section, self.spaced)
        while tokens.peek() != END:
            line, name = tokens.line, tokens.label() if tokens.peek(1) != "::" else None
            if tokens.peek().upper() not in ("S1", "S2") or tokens.peek(1) != "::":
                raise tokens.error("S1:: or S2::")
            group = OrderedSet(name or f"SOS{self.set_count + 1}", int(tokens.take()[1]), [], [])
            tokens.take()
            while tokens.peek(1) == ":" and tokens.peek(3) != "::":
                group.variables.append(self.variable(tokens))
                tokens.take()
                group.weights.append(tokens.number())
            self._add_set(group, line)

    def function_list(self, section: Section) -> None:
        self.functions += _FUNCTION_SECTIONS[section.kind](section, self.description)

    def _apply_threshold(self, kind: str, index: int, value: float, line: int) -> None:
        description = self.description
        if kind == "Partial Integers":
            general.add_partial_integer(description, index, value, line)
            return
        name, lower = quoted(description.names[index]), description.lower[index]
        if lower < 0 or value < 0:
            raise LineError(
                line, f"the semi-continuous {name} has a threshold, so neither it nor a bound may be negative"
            )
        if lower > 0:
            description.doubts.add(line, name, "has both a threshold and a positive lower bound, so it cannot be zero")
        else:
            description.semicontinuous.add(index)
        description.lower[index] = max(lower, value)
        if kind == "Semi Integers":
            description.integers.add(index)

    def finish(self) -> Description:
        description = self.description
        description.make_binary(self.binaries)
        for threshold in self.thresholds:
            self._apply_threshold(*threshold)
        if negative := [i for i, upper in enumerate(description.upper) if upper < 0 and i not in self.given_lower]:
            more = f" (and {len(negative) - 1} more like it)" if len(negative) > 1 else ""
            name = quoted(description.names[negative[0]])
            warn(f"{name} has a negative upper bound, but its lower bound is still the default 0{more}")
        general.add_functions(description, self.functions)
        return description


def parse_lp(text: str, gather: type[Description] = Description, polynomial: bool = False) -> Description:
    reader = _Reader(text, gather(), polynomial)
    handlers: dict[str, Callable[[Section], None]] = {
        **dict.fromkeys(SENSES, reader.objective),
        **dict.fromkeys(("Subject To", "Lazy Constraints", "User Cuts"), reader.rows),
        **dict.fromkeys(LISTS, reader.names),
        **dict.fromkeys(_FUNCTION_SECTIONS, reader.function_list),
        "Bounds": reader.bounds,
        "SOS": reader.ordered_sets,
    }
    for section in split_sections(text):
        if section.kind != "End":
            handlers[section.kind](section)
    return reader.finish()
