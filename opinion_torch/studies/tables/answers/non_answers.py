"""Codes and labels that stand for no answer, though they sit among the answers."""

import re

import numpy as np

from ..cells import key

_NO_OPINION = re.compile(
    r"(i )?(do|does) ?n[o']?t know|dk\b|d/k|no opinion|not sure|unsure|undecided|can ?(no|')?t (choose|say)"
    r"|(hard|difficult) to say|haven't thought|weiss nicht|ne sai[st] pas|nsp\b|no sabe|ns/nc|non sa\b|weet niet"
)
_NO_REPLY = re.compile(
    r"refus(ed|al)|refuse?$|declined$|declined? to|no (answer|response|reply|data)|missing|skipped"
    r"|not (answered|asked|applicable|stated|ascertained|available|in universe)|does not apply$"
    r"|inapplicable|inap\b|iap\b|na$|n/a\b|(i('d)? )?(would )?(prefer|rather) not (to|say|answer)"
    r"|keine angabe|verweigert|sans réponse|no contesta|non risponde"
)
_LEADING_CODE = re.compile(r"^[\W\d_]+")  # as in "-9. Refused" and "(8) Don't know"
_NEGATIVE_CODE = re.compile(r"-([1-9]|(\d)\2+\d?|9\d)")
_MOST_CODES = 12


def is_no_opinion(label: str) -> bool:
    """Whether a label is like "Don't know", which may be meant as the middle of a scale but hardly as its end."""
    return bool(_NO_OPINION.match(_LEADING_CODE.sub("", key(label))))


def is_no_reply(label: str) -> bool:
    """Whether a label is like "Refused", which has no place anywhere on a scale."""
    return bool(_NO_REPLY.match(_LEADING_CODE.sub("", key(label))))


def labelled_non_answers(labels: dict[float, str], values: np.ndarray) -> list[float]:
    """The codes that their labels show to be no answers. `values` are all the points of the scale."""
    no_reply = {code for code, label in labels.items() if is_no_reply(label)}
    no_opinion = {code for code, label in labels.items() if is_no_opinion(label)}
    opinions = values[~np.isin(values, list(no_reply | no_opinion))]
    middle = {code for code in no_opinion if len(opinions) and opinions.min() < code < opinions.max()}
    return sorted((no_reply | no_opinion) - middle)


def main_range(distinct: np.ndarray, *, open_ended: bool) -> tuple[float, float]:
    """The lowest and highest answers, without codes such as 77 and -9.

    With `open_ended`, an answer far from all the others is an outlier and not a code.
    """
    while len(distinct) > 2 and (codes := _negative_codes(distinct)):
        distinct = distinct[codes:]
    least = 0 if (distinct % 1).any() else 5
    gaps = np.diff(distinct)
    first, last = 0, len(distinct) - 1
    for place in range(0 if open_ended else min(6, last - 1)):
        if distinct[place] < 0 <= distinct[place + 1] and gaps[place] >= least:
            rest = distinct[place + 1 :]
            if gaps[place] > max((np.median(rest) - rest[0]), 2 * np.median(gaps[place + 1 :])):
                first = place + 1
    for place in range(last if open_ended else max(first + 1, last - 6), last):
        if gaps[place] >= least and gaps[place] > 1.5 * (distinct[place] - distinct[first]):
            last = place
            break
    return float(distinct[first]), float(distinct[last])


def _negative_codes(distinct: np.ndarray) -> int:
    """How many of the lowest values are codes, rather than the negative side of a scale."""
    negative, rest = distinct[distinct < 0], distinct[distinct >= 0]
    like_code = [bool(_NEGATIVE_CODE.fullmatch(f"{value:.15g}")) for value in negative[: _MOST_CODES + 1]]
    if len(rest) < 2 or not any(like_code[:1]) or np.array_equal(-negative[::-1], rest[rest > 0]):
        return 0
    if all(like_code) and len(negative) <= _MOST_CODES:
        lopsided = rest[-1] >= -5 * negative[0]  # -1 and -2 on 0 to 10, or -9 on 0 to 100
        apart = negative[-1] <= -6  # -9 and -7 with nothing between them and 0
        without_zero = rest[0] == 1 and rest[-1] > 1 - negative[0]  # -1 on 1 to 5
        among_fractions = 2 * (rest % 1 > 0).sum() > max(len(rest), 8)  # -1 on 0 to 1
        if lopsided or apart or without_zero or among_fractions:
            return len(negative)
    for place in range(min([*like_code, False].index(False), _MOST_CODES)):
        # -9 on -3 to 3, or the -9 and -8 that come before -2 and -1 on 0 to 10
        above = distinct[place + 1 :]
        usual = np.median(np.diff(above))
        if distinct[place + 1] - distinct[place] >= max(
            4, 3 * usual, (np.quantile(above, 0.75) - above[0]) / 2
        ):
            return place + 1
    return 0
