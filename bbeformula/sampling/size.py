"""Refuses draws that would not fit in memory."""

from collections.abc import Mapping

from bbeformula.errors import OptionError
from bbeformula.memory import SMALL, memory_limit

_COPIES_OF_COEFFICIENTS = 3
_VALUES_PER_TERM = 50  # its candidates, its path and their diagnostics
_BYTES_BESIDE = 1.5e9  # of address space, for the libraries and the caches


def check_size(chains: int, draws: int, coefficients: Mapping[str, int]) -> None:
    """``coefficients`` counts those of each term, by its label."""
    values = _COPIES_OF_COEFFICIENTS * sum(coefficients.values())
    per_draw = 8.0 * chains * (values + _VALUES_PER_TERM * len(coefficients))
    if per_draw * draws <= SMALL:
        return
    limit = memory_limit()
    if draws > (most := max(SMALL, limit - _BYTES_BESIDE) // per_draw):
        largest = max(coefficients, key=coefficients.__getitem__)
        # Half, since a smooth's basis may turn out larger than is known yet.
        advice = f"Use draws={most // 2:.0f} or fewer" if most >= 2 else "Use fewer chains"
        raise OptionError(
            f"{chains:,} chains of {draws:,} draws would need about "
            f"{(per_draw * draws + _BYTES_BESIDE) / 1e9:,.1f} GB, with {coefficients[largest]:,} "
            f"coefficients a draw for {largest}; the memory here is {limit / 1e9:,.1f} GB. "
            f"{advice}."
        )
