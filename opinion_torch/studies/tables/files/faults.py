"""What goes wrong in the libraries that read files, as plain messages."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from ...._support.messages import InputError, MissingExtraError
from ..limits import TOO_BIG


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """One plain message for the many exceptions that libraries raise on a damaged file."""
    if not path.stat().st_size:
        raise InputError(f"{path.name} is empty.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl|rdata")  # about styles and classes
            yield
    except (ImportError, InputError, MemoryError, PermissionError):
        raise
    except BaseException as error:
        # A library written in Rust may panic, which is no Exception and has no class to import.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if isinstance(error.__cause__, InputError):  # openpyxl wraps what is raised while it reads
            raise error.__cause__ from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        if "limit exceeded" in cause:
            raise InputError(f"{path.name} is too large ({cause}). {TOO_BIG}") from error
        kind = f" or is not a {path.suffix} file" if path.suffix else ""
        raise InputError(f"{path.name} is damaged{kind} ({cause}). Save it again.") from error


def extra(module: str, kind: str) -> Any:
    """An optional package, or the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.replace("_", "-")
        raise MissingExtraError(f"{kind} files need one more package. Run: pip install {package}") from None
