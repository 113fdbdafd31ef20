"""The MPS format, free and fixed, in the dialects of CPLEX, Gurobi, MOSEK, Xpress, SCIP and PuLP.

SCIP's reader changes bounds and drops entries without a word. This one reads a line or refuses it,
and warns where solvers disagree on its meaning.
"""

import math
import re
from collections.abc import Callable, Iterator

from scip_gtri.formats import general
from scip_gtri.formats.description import OBJECTIVE, Condition, Description
from scip_gtri.formats.mps_bounds import EITHER, WITH_VALUE, WITHOUT_VALUE, Bounds
from scip_gtri.formats.mps_lines import NotFixedError, Record, Section, records, sections
from scip_gtri.formats.text import LineError, is_number, parse_number
from scip_gtri.problem.constraints import OrderedSet
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.messages import did_you_mean, quoted

_SENSES = dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE"), True) | dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE"), False)
_PULP_MAXIMIZE = re.compile(r"\n\*SENSE: *Max", re.IGNORECASE)
_SET_KINDS = {"S1": 1, "S2": 2}
_CONE_HEADS = {"QUAD": 1, "RQUAD": 2}
_SLACK_NAMES = ("ind_{}", "indrhs_{}", "indlhs_{}")


def _unexpected(record: Record, expected: str) -> LineError:
    return LineError(record[0], f"expected {expected}, found {quoted(' '.join(record[1]))}")


class _Reader:
    def __init__(self, description: Description, fixed: bool) -> None:
        self.fixed, self.description = fixed, description
        self.description.objective_helper = "qmatrixvar"
        self.bounds, self.doubt = Bounds(self.description), self.description.doubts.add
        self.rows: dict[str, int] = {}
        self.kinds = ["N"]
        self.objective_name: tuple[int, str] | None = None
        self.has_objective = False
        self.sense: bool | None = None
        self.pulp_sense_line = 0
        self.values: dict[str, dict[int, tuple[float, str]]] = {"RHS": {}, "RANGES": {}}
        """For each row, its value and the vector that gave it."""
        self.vectors: dict[str, set[str]] = {"RHS": set(), "RANGES": set(), "BOUNDS": set()}
        self.with_matrix: set[int] = set()
        self.sets: list[tuple[OrderedSet, int]] = []
        self.cones: list[tuple[str, list[int], list[int]]] = []
        self.functions: list[general.Function] = []

    def records(self, section: Section) -> Iterator[Record]:
        found = records(section, self.fixed)
        return map(self._without_comment, found) if "$" in section.body else found

    def _without_comment(self, record: Record) -> Record:
        """A comment starts with `$`, and so may a name."""
        line, words, text = record
        for at, word in enumerate(words[2:], 2):
            if word[0] == "$" and word not in self.rows and word not in self.description.index:
                return line, words[:at], text
        return record

    def row(self, name: str, line: int) -> int:
        if name not in self.rows:
            raise LineError(line, f"{quoted(name)} is not among the ROWS")
        return self.rows[name]

    def column(self, name: str, line: int) -> int:
        if name not in self.description.index:
            raise LineError(line, f"{quoted(name)} is not among the COLUMNS")
        return self.description.index[name]

    def column_or_new(self, name: str, line: int) -> int:
        """A column's index. An unknown one is added, since some writers omit those without a linear term."""
        if name not in self.description.index:
            self.doubt(line, quoted(name), "is not among the COLUMNS; it is a new variable, but not in every solver")
            return self.description.add_variable(name)
        return self.description.index[name]

    def words_of(self, section: Section) -> list[str]:
        """The words of a section whose value stands on the heading's line or below it."""
        return section.rest.split() + [word for _, words, _ in self.records(section) for word in words]

    def name(self, section: Section) -> None:
        self.description.name = next(iter(section.rest.split()), "")
        for record in self.records(section):
            raise _unexpected(record, "a section word at the start of the line")
        if comment := _PULP_MAXIMIZE.search(section.body):
            self.pulp_sense_line = section.line + section.body.count("\n", 0, comment.end())

    def objective_sense(self, section: Section) -> None:
        word = " ".join(self.words_of(section))
        if word.upper() not in _SENSES:
            raise LineError(section.line, f"expected MAX or MIN after {section.word}, found {quoted(word)}")
        if self.sense not in (None, _SENSES[word.upper()]):
            raise LineError(section.line, "the objective's sense contradicts the one above")
        self.sense = _SENSES[word.upper()]

    def chosen_objective(self, section: Section) -> None:
        name = "_".join(self.words_of(section))
        if self.rows and self.rows.get(name) != OBJECTIVE:
            raise LineError(section.line, "OBJNAME must stand before ROWS")
        self.objective_name = section.line, name

    def row_list(self, section: Section) -> None:
        for record in self.records(section):
            line, words, _ = record
            kind, name = words[0].upper(), words[-1]
            if kind == "N" and len(words) == 6 and all(map(is_number, words[2:])):
                raise LineError(line, "multiple objectives are not supported")
            if len(words) != 2 or kind not in ("N", "L", "G", "E"):
                raise _unexpected(record, "N, L, G or E and a row's name")
            if name in self.rows:
                raise LineError(line, f"two rows are named {quoted(name)}")
            if kind == "N" and not self.has_objective and (not self.objective_name or self.objective_name[1] == name):
                self.rows[name], self.has_objective = OBJECTIVE, True
                continue
            self.rows[name] = self.description.add_row(name, -math.inf, math.inf)
            self.kinds.append(kind)
            if kind == "N" or section.word.upper() in ("USERCUTS", "MODELCUTS"):
                self.description.unused_rows.add(self.rows[name])

    def _marker(self, record: Record, integer: bool, group: OrderedSet | None) -> tuple[bool, OrderedSet | None]:
        """What holds after a marker: whether columns are integer, and the set that they join."""
        line, words, _ = record
        *front, _, marker = words
        if words[-2] == "'MARKER'" and marker in ("'INTORG'", "'INTEND'"):
            return marker == "'INTORG'", group
        if words[-2] == "'MARKER'" and marker in ("'SOSORG'", "'SETORG'") and front and group is None:
            if front[0] not in _SET_KINDS and len(front) > 1:
                raise _unexpected(record, "S1 or S2")
            self.sets.append((OrderedSet(front[-1], _SET_KINDS[front[0]] if len(front) > 1 else 1, [], []), line))
            self.doubt(line, "the markers", "make an ordered set, as in CPLEX and Xpress; SCIP ignores them")
            return integer, self.sets[-1][0]
        if marker in ("'SOSEND'", "'SETEND'") and group is not None:
            return integer, None
        raise _unexpected(record, "a marker that starts or ends integers or an ordered set")

    def columns(self, section: Section) -> None:
        description, name, variable, seen = self.description, "", 0, set[int]()
        integer, group = False, None
        for record in self.records(section):
            line, words, _ = record
            if "'MARKER'" in words[:-1]:
                integer, group = self._marker(record, integer, group)
                continue
            if len(words) not in (3, 5):
                raise _unexpected(record, "a column, then a row and a value once or twice")
            if words[0] != name:
                if (name := words[0]) in description.index:
                    raise LineError(line, f"the entries of column {quoted(name)} do not stand together")
                variable, seen = description.add_variable(name), set()
                if integer:
                    description.integers.add(variable)
                    self.bounds.marked[variable] = line
                if group is not None:
                    group.variables.append(variable)
                    group.weights.append(len(group.variables))
            for at in range(1, len(words), 2):
                row, value = self.row(words[at], line), parse_number(words[at + 1], line)
                if not value:
                    continue
                if row in seen:
                    self.doubt(line, quoted(name), "is in one row twice; the values are added, but not by every solver")
                seen.add(row)
                description.add_term(row, variable, ONE, value)
        if group is not None:
            raise LineError(self.sets[-1][1], "this ordered set has no end marker")

    def _note_vector(self, section: str, vector: str, line: int) -> None:
        if vector not in (known := self.vectors[section]):
            if known:
                doubt = f"is a further {section} vector; it fills in what the first leaves open, as in Gurobi, "
                self.doubt(line, quoted(vector), doubt + "but SCIP and MOSEK skip it")
            known.add(vector)

    def sides(self, section: Section) -> None:
        kind = section.word.upper()
        values = self.values[kind]
        for record in self.records(section):
            line, words, _ = record
            if not 2 <= len(words) <= 5:
                raise _unexpected(record, "a vector's name, then a row and a value once or twice")
            vector = words[0] if len(words) % 2 else ""
            self._note_vector(kind, vector, line)
            for at in range(len(words) % 2, len(words), 2):
                row, value = self.row(words[at], line), parse_number(words[at + 1], line, infinite=True)
                old, source = values.get(row, (value, vector))
                if source == vector:
                    values[row] = value, vector
                if source == vector and old != value:
                    doubt = f"is in {kind} twice; the last value counts, but Gurobi keeps the first"
                    self.doubt(line, f"row {quoted(words[at])}", doubt)

    def bound_list(self, section: Section) -> None:
        index = self.description.index
        for record in self.records(section):
            line, (kind, *words), _ = record
            if (kind := kind.upper()) not in (*WITH_VALUE, *WITHOUT_VALUE, *EITHER) or not words:
                raise _unexpected(record, "a kind of bound, such as UP, LO or FR, and a column")
            # The vector's name may be left out, and so may the value of some kinds.
            if len(words) == 1 or (
                len(words) == 2
                and (kind in WITH_VALUE or (words[1] not in index and words[0] in index and is_number(words[1])))
            ):
                words = ["", *words]
            if len(words) > 3 or (kind in WITH_VALUE and len(words) < 3):
                raise _unexpected(record, "a kind of bound, a vector's name, a column and a value")
            self._note_vector("BOUNDS", words[0], line)
            value = parse_number(words[2], line, infinite=True) if len(words) == 3 else math.inf
            self.bounds.add(kind, self.column_or_new(words[1], line), value, line, words[0])

    def matrix(self, section: Section) -> None:
        """QUADOBJ and QSECTION hold a triangle of Q in x'Qx/2, QMATRIX all of it, and QCMATRIX all of Q in x'Qx."""
        kind, name = section.word.upper(), "_".join(section.rest.split())
        row = self.row(name, section.line) if kind == "QCMATRIX" or (kind == "QSECTION" and name) else OBJECTIVE
        if kind == "QCMATRIX" and row == OBJECTIVE:
            raise LineError(section.line, "QCMATRIX is for rows; the objective's section is QUADOBJ or QMATRIX")
        if row in self.with_matrix:
            self.doubt(
                section.line, kind, "is its function's second matrix; the two are added, but not by every solver"
            )
        self.with_matrix.add(row)
        entries: dict[tuple[int, int], float] = {}
        lines: dict[tuple[int, int], int] = {}
        zero = self.description.operand(0.0)
        for record in self.records(section):
            line, words, _ = record
            if len(words) not in (3, 5):
                raise _unexpected(record, "two columns and a value")
            for at in range(1, len(words), 2):
                pair = self.column_or_new(words[0], line), self.column_or_new(words[at], line)
                entries[pair], lines[pair] = entries.get(pair, zero) + parse_number(words[at + 1], line), line
        sums = self.description.sums(entries)
        mixed = [(i, j) for (i, j), value in sums.items() if i != j and value]
        lopsided = [(i, j) for i, j in mixed if not math.isclose(sums[i, j], sums.get((j, i), 0.0))]
        both_triangles = kind in ("QMATRIX", "QCMATRIX")
        if both_triangles and lopsided:
            self.doubt(
                lines[lopsided[0]], kind, "is not symmetric; it is used as it stands, but most solvers refuse it"
            )
        elif not both_triangles and (twice := [lines[i, j] for i, j in mixed if sums.get((j, i))]):
            both_triangles = not lopsided
            meaning = (
                "it is read as one symmetric matrix, but many solvers add them" if both_triangles else "they are added"
            )
            self.doubt(twice[1], kind, f"should hold one triangle and has entries in both; {meaning}")
        for (i, j), value in entries.items():
            halved = kind != "QCMATRIX" and (both_triangles or i == j)
            self.description.add_term(row, i, j, value / 2 if halved else value)

    def ordered_sets(self, section: Section) -> None:
        named: dict[str, OrderedSet] = {}
        group, index = None, self.description.index
        for record in self.records(section):
            line, words, text = record
            if words[0] in _SET_KINDS and not (text[:3].isspace() and (words[0] in index or words[0] in named)):
                names = words[2:] if words[1:2] == ["SOS"] and len(words) > 2 else words[1:]
                group = OrderedSet(names[0] if names else f"SOS{len(self.sets) + 1}", _SET_KINDS[words[0]], [], [])
                named[group.name] = group
                self.sets.append((group, line))
                continue
            if len(words) == 1 and words[0] not in index and ":" in words[0]:
                words = words[0].rsplit(":", 1)
            elif len(words) in (3, 5) or (len(words) == 2 and words[0] in named and not is_number(words[1])):
                group, words = named.get(words[0]), words[1:]
            if group is None or len(words) not in (1, 2, 4):
                raise _unexpected(record, "S1 or S2 and a name, or a column of that set and its weight")
            for at in range(0, len(words), 2):
                group.variables.append(self.column_or_new(words[at], line))
                group.weights.append(parse_number(words[at + 1], line) if len(words) > 1 else len(group.variables))

    def indicators(self, section: Section) -> None:
        for record in self.records(section):
            line, words, _ = record
            if len(words) != 4 or words[0].upper() not in ("IF", "IFF") or parse_number(words[3], line) not in (0, 1):
                raise _unexpected(record, "IF, a row, a column, and 0 or 1")
            row, switch = self.row(words[1], line), self.column(words[2], line)
            if self.kinds[row] == "N" or row in self.description.conditions:
                raise LineError(line, f"row {quoted(words[1])} is free or has an indicator already")
            value, follows = parse_number(words[3], line) == 1, words[0].upper() == "IFF"
            self.description.conditions[row] = Condition(switch, value, line, follows=follows, names=_SLACK_NAMES)

    def general_constraints(self, section: Section) -> None:
        blocks: list[list[Record]] = []
        for record in self.records(section):
            if not blocks or (len(record[1]) > 1 and not record[2][:3].isspace()):
                blocks.append([])
            blocks[-1].append(record)
        for (line, words, _), *body in blocks:
            if (kind := words[0].upper()) not in general.FUNCTIONS:
                raise general.unsupported_function(line, words[0])
            if len(words) != 2 + (kind == "NORM") or not body:
                raise LineError(line, f"expected the name of the {kind} constraint, and its variables below")
            for record in body:
                if len(record[1]) != 1 + (kind == "PWL"):
                    raise _unexpected(record, "two values" if kind == "PWL" else "one column or constant")
            *operands, result = (self.column(name, body[0][0]) for name in body[0][1])
            function = general.Function(words[-1], line, kind, result, operands)
            function.order = parse_number(words[1], line, infinite=True) if kind == "NORM" else 0.0
            for number, fields, _ in body[1:]:
                if kind == "PWL":
                    function.points.append((parse_number(fields[0], number), parse_number(fields[1], number)))
                elif fields[0] not in self.description.index and is_number(fields[0]):
                    function.constants.append(parse_number(fields[0], number, infinite=True))
                else:
                    operands.append(self.column(fields[0], number))
            self.functions.append(function)

    def piecewise_costs(self, section: Section) -> None:
        costs: dict[str, general.Function] = {}
        for record in self.records(section):
            line, words, _ = record
            if len(words) != 3:
                raise _unexpected(record, "a column and a point")
            if words[0] not in costs:
                costs[words[0]] = general.piecewise_cost(self.description, self.column(words[0], line), line)
            costs[words[0]].points.append((parse_number(words[1], line), parse_number(words[2], line)))
        self.functions += costs.values()

    def cone(self, section: Section) -> None:
        words = section.rest.split() or [""]
        members = [self.column(name, line) for line, fields, _ in self.records(section) for name in fields]
        if not (heads := _CONE_HEADS.get(words[-1].upper())) or len(members) < heads:
            raise LineError(section.line, "of MOSEK's cones, only QUAD and RQUAD with their columns are supported")
        self.cones.append((words[0], members[:heads], members[heads:]))

    def _set_sides(self) -> None:
        description, (sides, ranges) = self.description, self.values.values()
        description.constants[OBJECTIVE] = -sides.get(OBJECTIVE, (0.0, ""))[0]
        for row, kind in enumerate(self.kinds):
            side, width = sides.get(row, (0.0, ""))[0], ranges.get(row, (0.0 if kind == "E" else math.inf, ""))[0]
            side = description.operand(side)
            if kind == "L" or (kind == "E" and width < 0):
                description.lhs[row], description.rhs[row] = -math.inf if math.isinf(width) else side - abs(width), side
            elif kind != "N":
                description.lhs[row], description.rhs[row] = side, math.inf if math.isinf(width) else side + abs(width)

    def finish(self) -> Description:
        description = self.description
        if self.objective_name and not self.has_objective:
            raise LineError(self.objective_name[0], f"{quoted(self.objective_name[1])} is not an N row")
        if self.sense is None and self.pulp_sense_line:
            doubt = "says Maximize, as PuLP writes it, so the objective is maximised; other solvers minimise it"
            self.doubt(self.pulp_sense_line, "a comment", doubt)
        description.maximize = bool(self.pulp_sense_line) if self.sense is None else self.sense
        self._set_sides()
        self.bounds.finish()
        for group, line in self.sets:
            general.add_ordered_set(description, group, line)
        for cone in self.cones:
            general.add_cone(description, *cone)
        general.add_functions(description, self.functions)
        return description


_SECTIONS: dict[str, Callable[[_Reader, Section], None]] = {
    **dict.fromkeys(("", "NAME"), _Reader.name),
    **dict.fromkeys(("OBJSENSE", "OBJSENS"), _Reader.objective_sense),
    "OBJNAME": _Reader.chosen_objective,
    **dict.fromkeys(("ROWS", "LAZYCONS", "DELAYEDROWS", "USERCUTS", "MODELCUTS"), _Reader.row_list),
    "COLUMNS": _Reader.columns,
    **dict.fromkeys(("RHS", "RANGES"), _Reader.sides),
    "BOUNDS": _Reader.bound_list,
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), _Reader.matrix),
    **dict.fromkeys(("SOS", "SETS"), _Reader.ordered_sets),
    "INDICATORS": _Reader.indicators,
    "GENCONS": _Reader.general_constraints,
    "PWLOBJ": _Reader.piecewise_costs,
    "CSECTION": _Reader.cone,
}
_WITH_ARGUMENT = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "LAZYCONS", "QSECTION", "QCMATRIX", "CSECTION")


def _read(text: str, description: Description, fixed: bool) -> Description:
    reader = _Reader(description, fixed)
    for section in sections(text):
        word = section.word.upper()
        if word not in _SECTIONS:
            hint = did_you_mean(word[:30], _SECTIONS) if not section.rest else "; data lines must start with a space"
            raise LineError(section.line, f"unknown section word {quoted(section.word)}{hint}")
        if word not in _WITH_ARGUMENT and len(section.rest.split()) > 1 and section.rest[0] not in "$*":
            raise LineError(section.line, f"text follows the section word {word}; data lines must start with a space")
        _SECTIONS[word](reader, section)
    return reader.finish()


def parse_mps(text: str, gather: type[Description] = Description) -> Description:
    """Read as free MPS, which covers fixed MPS unless names hold spaces; if that fails, read by fixed columns."""
    try:
        return _read(text, gather(), fixed=False)
    except LineError as error:
        free = error.with_traceback(None)
    try:
        return _read(text, gather(), fixed=True)
    except NotFixedError:
        raise free from None
    except LineError as fixed:
        raise (fixed if fixed.line > free.line else free) from None
