"""What the options of all commands share: their help, lists of numbers, and being given more than once."""

import math
from copy import copy
from typing import Any

import typer
from typer.core import TyperCommand

from ..._support.messages import InputError

# Two lists of answers or of named waves are more likely two scales than the halves of one, so they do not add up.
_ADDING = ("population", "missing", "time", "compare", "terms")


def about(form: str | None, text: str, *flags: str, panel: str | None = None, **settings: Any) -> Any:
    """Return an option with the form of its value, and its help, which stands in this `panel`."""
    return typer.Option(*flags, metavar=form, help=text, rich_help_panel=panel, **settings)


class Command(TyperCommand):
    """A command whose repeated options add to their list or are refused, where Typer would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse as usual, after a first pass in which every option may be repeated."""
        gathering = copy(self)
        gathering.params = [copy(parameter) for parameter in self.params]
        single = [p for p in gathering.params if p.param_type_name == "option" and not p.multiple]
        for parameter in single:
            parameter.multiple = True
        given = gathering.make_parser(ctx).parse_args(list(args))[0]
        rest = super().parse_args(ctx, args)
        for parameter in single:
            values = list(dict.fromkeys(given.get(parameter.name or "") or ()))
            if len(values) < 2:
                continue
            # An empty --population asks for no groups, so it contradicts any other.
            if parameter.name not in _ADDING or (parameter.name == "population" and "" in values):
                flags = " or ".join([*parameter.opts, *parameter.secondary_opts])
                raise InputError(f"{flags} is given more than once, with different values. Give it once.")
            ctx.params[parameter.name] = ",".join(filter(None, values))
        return rest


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
