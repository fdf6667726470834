"""Errors for bad input, and the names of options as the user would type them."""

import csv
import io
import shlex
import subprocess
import sys
from collections.abc import Iterable, Sequence
from contextvars import ContextVar

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_SPELLINGS = {"θ": "theta", "μ": "mu", "−": "-", "–": "-"}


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


def as_typed(words: Sequence[str]) -> str:
    """Return the words quoted for this system's shell. cmd.exe would keep single quotes as part of a name."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def csv_row(cells: Iterable[object]) -> str:
    """Return the cells with commas between, which is how an option takes a list."""
    row = io.StringIO()
    csv.writer(row, lineterminator="").writerow(cells)
    return row.getvalue()


def printable(text: str) -> str:
    """Return the text in characters that standard output can encode, which on Windows may be those of cp1252."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelling in _SPELLINGS.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "replace").decode(encoding)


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
        value = csv_row(value) if isinstance(value, list) else value
        arguments = value if isinstance(value, tuple) else (value,)
        return as_typed([getattr(self, name), *map(str, arguments)])


option = _Option()
