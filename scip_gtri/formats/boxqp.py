"""The `.in` files of the BoxQP collection: n, then c, then Q, for maximising x'Qx/2 + c'x over [0, 1]^n."""

from scip_gtri.errors import InputError
from scip_gtri.formats.description import Description, Variable
from scip_gtri.formats.text import parse_number
from scip_gtri.problem.qcqp import ONE


def parse_boxqp(text: str) -> Description:
    numbers = [parse_number(word, number) for number, line in enumerate(text.split("\n"), 1) for word in line.split()]
    if not numbers or numbers[0] < 1 or not numbers[0].is_integer():
        raise InputError("it holds no model: a BoxQP file starts with the number of variables")
    size = int(numbers[0])
    if len(numbers) != 1 + size + size * size:
        raise InputError(
            f"a BoxQP file with {numbers[0]:g} variables holds n + n * n more numbers, not {len(numbers) - 1}"
        )
    description = Description(maximize=True, variables=[Variable(f"x{i + 1}", 0.0, 1.0) for i in range(size)])
    for i in range(size):
        description.objective.add(i, ONE, numbers[1 + i])
    for entry, value in enumerate(numbers[1 + size :]):
        description.objective.add(*divmod(entry, size), value / 2)
    return description
