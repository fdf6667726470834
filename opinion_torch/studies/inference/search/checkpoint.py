"""Work already done, kept on disk so that a fit can go on after it is stopped."""

import os
import time
import warnings
from pathlib import Path
from typing import Any

from ...._support.files import write_atomically
from ...archive import to_bytes

FORMAT_VERSION = 1
SECONDS_BETWEEN_WRITES = 2.0


class Checkpoint:
    """Tensors and plain values by key. Without a path it keeps nothing.

    Every step of a fit follows from its inputs, so a resumed fit simply starts again and looks each piece up.
    `fingerprint` says which fit it belongs to, and `entries` are what its file already holds.
    """

    def __init__(
        self, path: str | os.PathLike | None = None, fingerprint: str = "", entries: dict | None = None
    ) -> None:
        self.path, self.fingerprint, self.entries = Path(path) if path else None, fingerprint, entries or {}
        self.due = time.monotonic() + SECONDS_BETWEEN_WRITES
        if entries is None:
            self._write()  # a path that cannot be written is refused before any work is done

    def get(self, key: str) -> Any:
        return self.entries.get(key)

    def put(self, key: str, value: Any) -> None:
        """Keep `value`, and write the file if it has not been written lately."""
        if self.path is not None:
            self.entries[key] = value
            if time.monotonic() >= self.due:
                self.write()

    def write(self) -> None:
        """A failure only warns, since the work in memory is worth more than its copy."""
        began = time.monotonic()
        try:
            self._write()
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            warnings.warn(
                f"The checkpoint {self.path} could not be updated ({cause}). The fit goes on, but if it is "
                "stopped it resumes from an earlier point.",
                stacklevel=1,
            )
        # A large checkpoint is written less often, so that writing stays a small part of the work.
        self.due = time.monotonic() + SECONDS_BETWEEN_WRITES * (1 + 10 * (time.monotonic() - began))

    def _write(self) -> None:
        if self.path is not None:
            stored = {"format_version": FORMAT_VERSION, "inputs": self.fingerprint, "entries": self.entries}
            write_atomically(self.path, to_bytes(stored))
