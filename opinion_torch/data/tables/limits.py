"""Limits far above real surveys, so that a wrong file or column fails before it fills the memory."""

from ..._messages import InputError

LIMITS = {
    "bytes": 2_000_000_000,
    "rows": 10_000_000,
    "populations": 10_000,
    "distinct times": 20_000,
    "distinct answers": 1_000,
    "shares": 20_000_000,
}


class LimitError(InputError):
    """The table is sound, but too large."""


def check_limit(what: str, found: int, cure: str, *, so_far: bool = False) -> None:
    """Refuse more of `what` than its limit. `so_far` says that the count is of a part of the table."""
    if found > LIMITS[what]:
        raise LimitError(
            f"The table has {'at least ' * so_far}{found:,} {what}, but the limit is {LIMITS[what]:,}. {cure}"
        )
