"""The variables, terms and brackets of an LP or PIP file."""

from scip_gtri.formats.description import Description, Expression
from scip_gtri.formats.lp_sections import near_section_word, unknown_section
from scip_gtri.formats.lp_tokens import END, NOT_NAME_STARTS, NUMBER_STARTS, RELATIONS, VERBATIM, Tokens, objection_to
from scip_gtri.formats.text import LineError
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.messages import quoted

_MAX_POWER = 1000
"""A variable in a PIP file may have at most this exponent."""


class ExpressionReader:
    def __init__(self, description: Description, polynomial: bool) -> None:
        self.description, self.index, self.polynomial = description, description.index, polynomial

    def variable(self, tokens: Tokens) -> int:
        name = tokens.peek()
        if name[0] == VERBATIM:
            if (name := name[1:]) not in self.index:
                doubt = "is one name, because Gurobi wrote this file; other solvers read it as arithmetic"
                self.description.doubts.add(tokens.line, quoted(name), doubt)
        elif name[0] in NOT_NAME_STARTS:
            raise tokens.error("a variable")
        elif name not in self.index and (objection := objection_to(name)):
            raise LineError(tokens.line, objection)
        tokens.at += 1
        return self.index[name] if name in self.index else self.description.add_variable(name)

    def _term(self, tokens: Tokens, into: Expression, coef: float) -> None:
        powers: list[tuple[int, float]] = []
        while True:
            if tokens.peek()[0] in NUMBER_STARTS:
                coef *= tokens.unsigned()
            else:
                powers.append(
                    (self.variable(tokens), tokens.number() if tokens.skip("^") or tokens.skip("**") else 1.0)
                )
            if not (tokens.skip("*") or ((self.polynomial or not powers) and self._factor_follows(tokens))):
                break
        if not powers:
            into.constant += coef
        elif [power for _, power in powers] in ([1], [2], [1, 1]):
            into.add(powers[0][0], ONE if powers == [(powers[0][0], 1)] else powers[-1][0], coef)
        elif self.polynomial and all(0 <= power <= _MAX_POWER for _, power in powers):
            into.monomials.append((coef, powers))
        else:
            tokens.at -= 1
            rule = f"powers run from 0 to {_MAX_POWER}" if self.polynomial else "use the PIP format for polynomials"
            raise LineError(tokens.line, f"this term is not linear or quadratic; {rule}")

    def _factor_follows(self, tokens: Tokens) -> bool:
        """Whether a name comes next, and belongs to the term without a `*`."""
        word = tokens.peek()
        if word[0] in NOT_NAME_STARTS or tokens.peek(1) == ":":
            return False
        if word not in self.index and tokens.starts_line and near_section_word(word):
            raise unknown_section(tokens.line, word)
        return True

    def expression(self, tokens: Tokens, objective: bool = False, inside: bool = False) -> Expression:
        expression = Expression()
        if tokens.peek() in (END, "]", *RELATIONS):
            return expression
        while True:
            sign = self.description.operand(tokens.sign())
            if tokens.peek() == "[" and not inside:
                self._bracket(tokens, expression, sign, objective)
            else:
                self._term(tokens, expression, sign)
            if tokens.peek() not in ("+", "-"):
                return expression

    def _bracket(self, tokens: Tokens, into: Expression, sign: float, objective: bool) -> None:
        tokens.take()
        inner, line = self.expression(tokens, inside=True), tokens.line
        if not tokens.skip("]"):
            raise tokens.error("+, - or ]")
        if tokens.skip("/"):
            if (divisor := tokens.number()) == 0:
                raise LineError(line, "division by zero")
            sign /= divisor
        elif objective and (inner.coef or inner.monomials):
            raise LineError(
                line,
                "the objective's [ ] is ambiguous without / 2; "
                "double the coefficients and write [ ... ] / 2, or drop the brackets",
            )
        into.monomials += [(sign * coef, powers) for coef, powers in inner.monomials]
        into.first += inner.first
        into.second += inner.second
        into.coef += [sign * coef for coef in inner.coef]
        into.constant += sign * inner.constant
