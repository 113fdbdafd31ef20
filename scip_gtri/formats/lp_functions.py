"""The sections of an LP file that define functions: Gurobi's General Constraints and PWLObj, and CPLEX's PWL."""

import re
from collections.abc import Iterator

from scip_gtri.formats import general
from scip_gtri.formats.description import Description
from scip_gtri.formats.lp_sections import Section
from scip_gtri.formats.lp_tokens import is_name
from scip_gtri.formats.text import LineError, is_number, numbered_lines, parse_number
from scip_gtri.support.messages import quoted

_LABEL = r"(?:(?P<name>\S{1,255}?) ?: ?)?"
_RESULT = r"(?P<result>[^\s=]{1,255}?) ?= ?"
_CALL = re.compile(rf"{_LABEL}{_RESULT}(?P<kind>[A-Za-z_0-9]+) ?\((?P<rest>.*)")
_POINTS = r"(?P<points>(?: ?\([^(),]*+,[^(),]*+\))++)"
_NORM = re.compile(r" ?(?P<order>[^\s()]++) ?\) ?\((?P<operands>.*)\)")
_PWL = re.compile(rf" ?(?P<operands>\S+?) ?\) ?:{_POINTS}")
_PLAIN = re.compile(r"(?P<operands>.*)\)")
_COST = re.compile(rf"(?P<variable>\S+?) ?:{_POINTS}")
_SLOPED = re.compile(rf"{_LABEL}{_RESULT}(?P<x>\S+) (?P<before>[^\s(]+){_POINTS} ?(?P<after>\S+)")
_OPERAND = re.compile(r"(?:[^,\[(]++|\[[^\s\[\]]*+\]|\([^\s()]*+\)|[\[(])++")


def _statements(section: Section, mark: str) -> Iterator[tuple[int, str]]:
    """The statements, with their line numbers. Each starts on a line that holds `mark`, and may go on below."""
    start, words = 0, list[str]()
    for number, line in numbered_lines(section.text, section.line):
        is_bare_label = len(words) == 1 and words[0].endswith(":") and mark != ":"
        if words and (mark in line or (line.endswith(":") and len(line.split()) == 1)) and not is_bare_label:
            yield start, " ".join(words)
            words = []
        start = start if words else number
        words += line.split()
    if words:
        yield start, " ".join(words)


def _matched(pattern: re.Pattern[str], text: str, line: int, example: str) -> re.Match[str]:
    if not (match := pattern.fullmatch(text)):
        raise LineError(line, f"expected a form such as {example}, found {quoted(text)}")
    return match


def _variable(description: Description, name: str, line: int) -> int:
    if name in description.index:
        return description.index[name]
    if not is_name(name):
        raise LineError(line, f"expected a variable, found {quoted(name)}")
    return description.add_variable(name)


def _points(text: str, line: int) -> list[general.Point]:
    pairs = re.findall(r"\(([^,]*),([^)]*)\)", text)
    return [(parse_number(x.strip(), line), parse_number(y.strip(), line)) for x, y in pairs]


def _operands(text: str, description: Description, line: int) -> list[str]:
    """Split a list of operands. Gurobi puts spaces around its commas, and names may hold commas of their own."""
    words = text.split()
    if words[1::2] == [","] * (len(words) // 2) and all(word in description.index for word in words[:1]):
        return words[::2]
    names = [name.strip() for name in _OPERAND.findall(text)]
    if not all(names) or ",".join(_OPERAND.findall(text)) != text:
        raise LineError(line, f"expected variables with commas between them, found {quoted(text)}")
    return names


def general_constraints(section: Section, description: Description) -> Iterator[general.Function]:
    for count, (line, text) in enumerate(_statements(section, "=")):
        call = _matched(_CALL, text, line, "z = MAX ( x , y ); only ABS, MIN, MAX, AND, OR, NORM and PWL are supported")
        if (kind := call["kind"].upper()) not in general.FUNCTIONS:
            raise general.unsupported_function(line, call["kind"])
        pattern, example = {"NORM": (_NORM, "( 2 ) ( x , y )"), "PWL": (_PWL, "( x ) : (0, 1) (2, 3)")}.get(
            kind, (_PLAIN, "( x )")
        )
        parts = _matched(pattern, call["rest"], line, f"{kind} {example}").groupdict()
        result = _variable(description, call["result"], line)
        function = general.Function(call["name"] or f"GC{count}", line, kind, result)
        function.order = parse_number(parts.get("order", "0"), line, infinite=True)
        function.points = _points(parts.get("points", ""), line)
        for word in _operands(parts["operands"], description, line):
            if word not in description.index and is_number(word):
                function.constants.append(parse_number(word, line, infinite=True))
            else:
                function.operands.append(_variable(description, word, line))
        yield function


def piecewise_costs(section: Section, description: Description) -> Iterator[general.Function]:
    for line, text in _statements(section, ":"):
        match = _matched(_COST, text, line, "x: (0, 1) (2, 3)")
        function = general.piecewise_cost(description, _variable(description, match["variable"], line), line)
        function.points = _points(match["points"], line)
        yield function


def sloped_functions(section: Section, description: Description) -> Iterator[general.Function]:
    for count, (line, text) in enumerate(_statements(section, "="), 1):
        match = _matched(_SLOPED, text, line, "y = x 0.5 (0, 0) (1, 1) 2")
        result, operand = (_variable(description, match[part], line) for part in ("result", "x"))
        function = general.Function(match["name"] or f"PWL{count}", line, "PWL", result, [operand])
        function.points = _points(match["points"], line)
        function.slopes = parse_number(match["before"], line), parse_number(match["after"], line)
        if len({x for x, _ in function.points}) < len(function.points):
            doubt = "has a jump, where it may take any value on the way, as in Gurobi; CPLEX may differ"
            description.doubts.add(line, quoted(function.name), doubt)
        yield function
