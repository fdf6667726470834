"""Limits far above real surveys, so that a wrong file or column fails before it fills the memory."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from ..._support.messages import InputError, option

LIMITS = {
    "bytes": 2_000_000_000,
    "bytes at any ratio": 200_000_000,  # what a packed file may grow to, however small it is
    "bytes of memory": 1_500_000_000,  # for a parser in a process of its own, besides a share for the file's size
    "rows": 10_000_000,
    "columns": 100_000,
    "cells": 100_000_000,
    "characters": 1_000_000_000,
    "objects": 2_000_000,  # what a file holds besides cells, such as styles or the elements of R's lists
    "populations": 10_000,
    "arms": 50,  # every pair is compared
    "distinct times": 20_000,
    "distinct answers": 1_000,
    "shares": 20_000_000,
}
TOO_BIG = "Save only the columns and rows that you need."


def check_limit(what: str, found: int, cure: str = "", *, so_far: bool = False) -> None:
    """Refuse more of `what` than its limit. `so_far` says that the count is of a part of the table."""
    if found > LIMITS[what]:
        usual = {
            "rows": "Save only the rows that you need, or add up the answers into counts.",
            "populations": f"{option.population} must name groups, not people.",
            "arms": f"The compared column must name arms, not people. Keep fewer with {option.where}.",
            "distinct times": f"{option.time} must name the wave, not the moment of each interview.",
            "distinct answers": f"{option.answer} must name a closed question, not free text.",
            "shares": f"Keep fewer populations or waves with {option.where}.",
        }
        raise InputError(
            f"The table has {'at least ' * so_far}{found:,} {what}, but the limit is {LIMITS[what]:,}. "
            f"{cure or usual.get(what, TOO_BIG)}"
        )


@contextmanager
def enough_memory() -> Iterator[None]:
    """A block or function in which running out of memory is a refusal of the table."""
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # A notebook keeps the error, and so all that was read.
        raise InputError(f"The table does not fit in memory, or its file is damaged. {TOO_BIG}") from None
