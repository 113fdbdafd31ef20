"""What bounding costs, in work: roughly microseconds, but the same in every run. Importing this loads no solver."""

from collections.abc import Iterable


def iteration_work(unknowns: float, entries: float) -> float:
    """One first-order iteration, by the size of the relaxation and the entries of the rows that it sweeps."""
    return 5 + 0.04 * unknowns + 0.004 * entries


def block_iteration_work(orders: Iterable[int], entries: float) -> float:
    """One interior-point iteration, by the orders of the PSD blocks and the entries of the rows."""
    unknowns = (order * (order + 1) / 2 for order in orders)
    return 50 + 0.2 * entries + sum(2 + 0.04 * count**2 + 4e-4 * count**3 for count in unknowns)


def setup_work(unknowns: float, entries: float, with_linear_rows: bool) -> float:
    """Building a relaxation, warm-starting it and certifying its bound."""
    return 2000 + 3000 * with_linear_rows + 0.5 * unknowns + 0.03 * entries
