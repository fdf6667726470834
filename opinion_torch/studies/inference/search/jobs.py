"""Independent jobs, run here or on any `concurrent.futures.Executor`."""

import io
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from torch import nn
from torch.nn.utils import parametrize

from ...._support.devices import with_plain_torch_state
from ...._support.threads import one_thread
from .checkpoint import Checkpoint


@dataclass(frozen=True)
class Jobs:
    """Where jobs run, and where their results are kept."""

    executor: Executor | None = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    def map(self, name: str, calls: Sequence[Callable[[], Any]], first: int = 0) -> Iterator[Any]:
        """The results in order, kept under `name` and their number. Each must be tensors and plain values."""
        pending = {f"{name} {number}": call for number, call in enumerate(calls, first)}
        futures = {}
        try:
            if (executor := self.executor) is not None:
                # A Dask client is no Executor itself, but hands one out.
                if hasattr(executor, "get_executor"):
                    executor = executor.get_executor()
                for key, call in pending.items():
                    if self.checkpoint.get(key) is None:
                        futures[key] = executor.submit(_run, _pickled(call))
            for key, call in pending.items():
                result = self.checkpoint.get(key)
                if result is None:
                    result = cloudpickle.loads(futures[key].result()) if key in futures else call()
                    self.checkpoint.put(key, result)
                yield result
        finally:
            for future in futures.values():
                future.cancel()


class _Pickler(cloudpickle.Pickler):
    """A pickler for parametrized modules too, which refuse plain pickle because their class is made on the fly."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, nn.Module) and parametrize.is_parametrized(value):
            return object.__new__, (type(value),), vars(value)
        return super().reducer_override(value)


def _pickled(value: object) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


@with_plain_torch_state
def _run(call: bytes) -> bytes:
    """Jobs travel as bytes: they then share no tensors, and can hold kernels defined in a notebook."""
    with one_thread(solver_too=multiprocessing.parent_process() is not None):  # the workers fill the cores
        return cloudpickle.dumps(cloudpickle.loads(call)())
