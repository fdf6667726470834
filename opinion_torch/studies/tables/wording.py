"""Small pieces of notes and error messages."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


def counted(number: int, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(text: str) -> str:
    """`text` in quotes, cut to fit in a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[str], most: int = 12) -> str:
    """The first few of `texts`, quoted."""
    items = list(texts)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(quoted, items[:most])) + rest


def exact(number: float) -> str:
    """A number with every digit that it takes to name it again."""
    return repr(float(number)).removesuffix(".0")


def suggestion(wrong: str, choices: Iterable[str], what: str) -> str:
    """The near matches of `wrong`, or else all the choices."""
    by_case = {choice.casefold(): choice for choice in choices if choice}
    near = get_close_matches(wrong.casefold(), by_case)
    if near:
        return f"Did you mean {' or '.join(quoted(by_case[match]) for match in near)}?"
    return f"The {what} are {listed(by_case.values(), 30) or 'all blank'}."


def words(name: str) -> list[str]:
    """The words of a name in lower case: `expCond_2` has `exp` and `cond`."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def span(low: float, high: float, form: str = ",.6g") -> str:
    """`3 to 5`, or `3` where both ends look alike."""
    return " to ".join(dict.fromkeys([format(low, form), format(high, form)]))
