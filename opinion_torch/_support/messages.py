"""Errors that are the user's to mend, and options spelt as the user would type them."""

import csv
import io
import shlex
from contextvars import ContextVar

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class InputError(ValueError):
    """Bad input. The message names the cause and the cure. Any other error is a bug."""


class RunTooLargeError(InputError):
    """A run would pass a limit on its steps or its work, as when a sampler proposes a huge or infinite rate.

    It is a `ValueError`, and the one refusal that a program may want to catch and go on from.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)


class MissingExtraError(ImportError):
    """An optional package is not installed. The message has the command that installs it."""


class _Option:
    """`option.size` is "--size" or "size=", and `option("panel", False)` is "--no-panel" or "panel=False".

    A value comes out ready to paste. On the command line a list is one CSV row, and a tuple several arguments.
    """

    def __getattr__(self, name: str) -> str:
        return "--" + name.replace("_", "-") if ON_COMMAND_LINE.get() else f"{name}="

    def __call__(self, name: str, value: object) -> str:
        if not ON_COMMAND_LINE.get():
            return f"{name}={value!r}"
        if isinstance(value, bool):
            return getattr(self, name if value else f"no_{name}")
        if isinstance(value, list):
            row = io.StringIO()
            csv.writer(row, lineterminator="").writerow(value)
            value = row.getvalue()
        arguments = value if isinstance(value, tuple) else (value,)
        return shlex.join([getattr(self, name), *map(str, arguments)])


option = _Option()
