"""Options that hold numbers."""

import math

from .._messages import InputError


def numbers(text: str, option: str) -> list[float]:
    """Read "0,2,4" as those numbers, and "0:10:2" as 0 to 10 in steps of 2."""
    try:
        values = [float(part) for part in text.split(":" if ":" in text else ",")]
        if not all(map(math.isfinite, values)):
            raise ValueError
        if ":" not in text:
            return values
        first, last, step = values
        if not (step > 0 and 0 <= (last - first) / step <= 10_000):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{option} takes numbers like 0,2,4 or FROM:TO:STEP like 0:10:2, not {text!r}."
        ) from None
    return [round(first + k * step, 12) for k in range(int((last - first) / step + 1e-9) + 1)]


def number_or_fit(text: str | None, option: str) -> float | str | None:
    """Read an option that takes a number, or "fit" to have it estimated."""
    try:
        return text if text is None or text == "fit" else float(text)
    except ValueError:
        raise InputError(f"{option} takes a number or the word fit, not {text!r}.") from None
