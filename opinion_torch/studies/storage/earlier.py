"""All that is kept only for the files of earlier versions: their missing keys, their defaults and their pickles."""

import io
import itertools
import pickle
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...dynamics.compromise import HALFWAY
from ...grid import Grid
from ...kernels.piecewise import PiecewiseConstantKernel
from ..archive import flat_tensor
from ..fitting.options import Options
from ..inference.clock import Clock
from ..inference.likelihoods import ShownOpinions
from ..inference.likelihoods.people.blocks import own_steps
from ..inference.model import named_kernel
from ..inference.scales import Scales, answer_bins, default_edges
from ..inference.search.problem import Problem


def completed(document: dict[str, Any]) -> dict[str, Any]:
    """A `result.json` of any earlier format, with every key of the present one."""
    no_limits = {"lower": None, "upper": None}
    document = {
        "response_noise": no_limits,
        "compromise": {"value": HALFWAY, **no_limits},
        "pull": no_limits,
        "term_kinds": document["terms"],
        "profiles": {},
        "links": document.get("revision") is not None,
        **dict.fromkeys(["response", "clock", "stretch", "revision", "observed"]),
    } | document
    return document | {
        "data": {"people": None, "axis": None} | document["data"],
        "response": document["response"]
        and {"rounded": 0.0, "rounding_fitted": False} | document["response"],
    }


def earlier_options(options: Options) -> Iterator[Options]:
    """The options of a fit, with each mix of the defaults that earlier versions had in their place."""
    data, kernel = options.data, options.kernel
    choices: list[list[dict[str, Any]]] = [[{}], [{}], [{}], [{}], [{}]]
    binned = isinstance(kernel, PiecewiseConstantKernel) and kernel.edges.tolist() == default_edges(data)
    if (kernel == "bins" or binned) and data.axis is None:  # the bins did not end on round numbers
        choices[0].append({"kernel": named_kernel("bins", data, edges=answer_bins(data))})
    if data.people is not None and options.grid is None and not own_steps(data):
        choices[1].append({"grid": Grid(data.scale[0], data.scale[1], cells=20)})
    if data.people is not None and options.pace is None:  # it was steady with over six different dates
        choices[2].append({"pace": "steady"})
    steps = {"max_step": Scales.of(data).gap} if data.grid is None else {}
    # Long series had short steps too.
    choices[3].append({"solver_options": steps | options.solver_options})
    # Before that, only shares without noise were fitted.
    if not (options.links or options.response_noise):
        choices[3].append(choices[3][-1] | {"links": False, "response_noise": 0})
    if ShownOpinions.suits(data) and options.response_noise == 0:  # That was the same as not saying.
        choices[3].append({"response_noise": None})
    if options.penalty is None and not binned:  # A network had no penalty.
        choices[4].append({"strength": 0})
    for mix in itertools.product(*choices):
        yield replace(options, **{name: value for changes in mix for name, value in changes.items()})


def unstretched(problem: Problem, options: Options) -> Problem:
    """Return the problem as it was before a free pace took every step to be as long as the first."""
    template = problem.template.copy()
    if template.clock is not None:
        template.clock.stretch = ()
        problem.likelihood.complete(template, problem.data, options.response_noise)
    return replace(problem, template=template)


def with_calendar_clock(problem: Problem) -> Problem:
    """The problem as it was when the pace had a step between each two dates on which any population was polled."""
    data, template = problem.data, problem.template.copy()
    dates = torch.cat([data.start, data.times[data.times.isfinite()]]).unique()
    template.clock = Clock(dates) if len(dates) > 2 and problem.likelihood.fitted_to != "moves" else None
    return replace(problem, template=template)


def read_pickled(content: bytes) -> Any:
    """What `torch.save` wrote of tensors and plain values. No code is run."""
    return _TorchFile(zipfile.ZipFile(io.BytesIO(content))).load()


_STORAGES = {
    "Double": torch.float64,
    "Float": torch.float32,
    "Half": torch.float16,
    "BFloat16": torch.bfloat16,
    "Long": torch.int64,
    "Int": torch.int32,
    "Byte": torch.uint8,
    "Bool": torch.bool,
}


class _NumberType:
    """Stands in for a pickled NumPy dtype, which could otherwise be made to hold objects."""

    def __init__(self, code: str, *flags: object) -> None:
        self.code = code

    def __setstate__(self, state: tuple) -> None:
        self.code = state[1] + self.code  # the byte order


class _TorchFile(pickle.Unpickler):
    """Every name in the pickle is replaced by a function that only builds a value, and any other is refused.

    `torch.load(weights_only=True)` could be made to run code before torch 2.6, and refuses NumPy's numbers.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        (name,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
        super().__init__(io.BytesIO(archive.read(name)))
        self.archive, self.folder = archive, name.removesuffix(".pkl")

    def persistent_load(self, reference: Any) -> Tensor:
        _, dtype, key, *_ = reference
        return flat_tensor(self.archive.read(f"{self.folder}/{key}"), dtype)

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name.removesuffix("Storage") in _STORAGES:
            return _STORAGES[name.removesuffix("Storage")]
        return {
            "torch._utils._rebuild_tensor_v2": lambda flat, start, shape, strides, *_: flat.as_strided(
                shape, strides, start
            ),
            "collections.OrderedDict": lambda: {},
            "_codecs.encode": lambda text, _: text.encode("latin1"),
            "numpy.dtype": lambda *parts: _NumberType(*parts),
            "numpy.core.multiarray.scalar": lambda kind, content: np.frombuffer(content, kind.code).item(),
        }[f"{module.replace('._core', '.core')}.{name}"]
