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


def check_limit(what: str, found: int, cure: str) -> None:
    """Refuse more of `what` than its limit."""
    if found > LIMITS[what]:
        raise LimitError(f"The table has {found:,} {what}, but the limit is {LIMITS[what]:,}. {cure}")
