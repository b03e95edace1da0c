"""A bound that covers every position of every regulator and capacitor."""

from derdispatch.model.case import Case
from derdispatch.model.dispatch import Solution


def bound_over_positions(case: Case, solution: Solution) -> tuple[float | None, str | None]:
    """The bound, or None and the reason."""
    return None, "the proof covers only the positions that were chosen"
