"""The sweeps are compiled once, and run on as many threads as torch may use."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from ..._support.threads import allowed_threads
from .lanes import WIDTH
from .threads import share_out, share_out_and_wait

WORK_PER_THREAD = 1e6  # in pairs of cells; below this a thread costs more than it saves
LONG_WORK = 5e8  # some tenths of a second; a sweep that is longer has to be open to Ctrl-C


_COMPILED_IN = ("opinion_torch.dynamics.fused", "opinion_torch.studies.numerics")


class _Announcer(event.Listener):
    """A listener that says when numba compiles our code, which it does not when it finds it in its cache."""

    said = False

    def on_start(self, happening: Any) -> None:
        # It hears of all that the process compiles, and a generated function has no module.
        function = getattr(happening.data.get("dispatcher"), "py_func", None)
        if not self.said and str(getattr(function, "__module__", "")).startswith(_COMPILED_IN):
            self.said = True
            print(
                "opinion_torch: compiling the fast solver; later runs reuse it.", file=sys.stderr, flush=True
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def _compiled(sweep: Callable) -> Callable:
    # numba watches only the file of the function that it caches, so the others go into the cache's name.
    fused, own = Path(__file__).parent, Path(sweep.__code__.co_filename).parent
    paths = {*fused.glob("*.py"), *own.glob("*.py"), fused.parent / "fluxes.py"}
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    sweep.__qualname__ = f"{sweep.__name__}_{hashlib.sha256(sources).hexdigest()[:12]}_{WIDTH}"
    try:
        return numba.njit(sweep, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        print(
            "opinion_torch: no folder is writable, so set NUMBA_CACHE_DIR to keep compiled code.",
            file=sys.stderr,
        )
        return numba.njit(sweep, nogil=True, error_model="numpy")


def run(
    sweep: Callable, blocks: int, work: float, *arguments: object, scratch: Callable | None = None
) -> None:
    """Call `sweep(first, last, stop, *arguments)` on ranges that cover the blocks.

    If `scratch` is given, each call has what that returns, for itself alone, ahead of the arguments.
    """
    compiled = _compiled(sweep)
    threads = max(1, int(min(allowed_threads(), blocks, work // WORK_PER_THREAD)))
    stop = np.zeros(1, np.int64)
    cuts = pairwise([blocks * part // threads for part in range(threads + 1)])
    calls: list = [
        partial(compiled, *cut, stop, *([scratch()] if scratch else []), *arguments) for cut in cuts
    ]
    if threads == 1 and work < LONG_WORK:
        calls[0]()
        return
    if work < LONG_WORK:
        share_out(calls)
        return
    try:
        share_out_and_wait(calls)
    finally:
        stop[0] = 1
