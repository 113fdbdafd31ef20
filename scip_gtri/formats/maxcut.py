"""Max-cut edge lists, as rudy writes them and the G-set keeps them: `n m`, then `i j w` for each edge."""

from scip_gtri.errors import InputError
from scip_gtri.formats.description import OBJECTIVE, Description
from scip_gtri.formats.text import LineError, check_declared, numbered_lines, parse_integer, parse_number
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.messages import quoted

_AS_GRAPH = "give the format maxcut if it is a graph"


def parse_maxcut(text: str, gather: type[Description] = Description, guessed: bool = False) -> Description:
    """Maximise the weight of the edges whose ends differ. Sparse matrices look the same, so a guess is not silent."""
    lines = ((number, line.split()) for number, line in numbered_lines(text) if line.lstrip()[0] not in "#%")
    head, words = next(lines, (1, list[str]()))
    if len(words) != 2:
        raise LineError(head, "an edge list starts with the numbers of vertices and of edges")
    size, count = parse_integer(words[0], head, 1, 10**10), parse_integer(words[1], head, 0, 10**10)
    description, edges, found, width = gather(), set[tuple[int, int]](), 0, 0
    for found, (line, words) in enumerate(lines, 1):
        width = width or len(words)
        if found > count:
            raise LineError(line, f"there are more edges than the {count} that line {head} declares")
        if len(words) != width or width not in (2, 3):
            raise LineError(line, f"expected two vertices and a weight, found {quoted(' '.join(words))}")
        i, j = sorted(parse_integer(word, line, 1, size) - 1 for word in words[:2])
        weight = parse_number(words[2], line) if width == 3 else 1.0
        if i == j and guessed:
            raise LineError(line, f"a loop suggests a sparse matrix, whose meaning the file does not say; {_AS_GRAPH}")
        if (i, j) in edges:
            description.doubts.add(line, f"the edge {i + 1} {j + 1}", "is listed again; the weights are added")
        edges.add((i, j))
        if i != j:  # no cut holds a loop
            for first, second, coef in ((i, ONE, weight), (j, ONE, weight), (i, j, -2 * weight)):
                description.add_term(OBJECTIVE, first, second, coef)
    if found < count:
        raise InputError(f"the file is cut short: it has {found} of the {count} edges that line {head} declares")
    check_declared(size, "vertices", 2 * count)
    if guessed:
        description.doubts.add(head, "the file", f"was taken for a max-cut edge list by its shape alone; {_AS_GRAPH}")
    description.maximize = True
    description.add_variables([f"x{i + 1}" for i in range(size)], 0.0, 1.0)
    description.integers.update(range(size))
    return description
