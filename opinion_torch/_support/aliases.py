"""Modules still import under the paths that earlier releases gave them, which pickles and installed commands name."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "opinion_torch."
# The longest entry that begins a path decides where it leads.
MOVED = {
    "_archive": "studies.archive",
    "_derivatives": "_support.derivatives",
    "_devices": "_support.devices",
    "_files": "_support.files",
    "_messages": "_support.messages",
    "_tensors": "_support.tensors",
    "_threads": "_support.threads",
    "_too_large": "_support.messages",
    "analysis": "studies.analysis",
    "cli": "studies.cli",
    "data": "training.data",
    "data.crowding": "studies.crowding",
    "data.tables": "studies.tables",
    "design": "studies.design",
    "dynamics.fused.filter": "studies.numerics.filter",
    "dynamics.fused.filter_sweep": "studies.numerics.filter_sweep",
    "dynamics.knots": "studies.numerics.knots",
    "dynamics.one_person": "studies.numerics.one_person",
    "forecast": "studies.forecast",
    "inference": "studies.inference",
    "optim.quasi_newton": "studies.numerics.quasi_newton",
    "report": "studies.report",
    "report.axes": "training.axes",
    "report.tensorboard": "training.tensorboard",
    "simulation": "studies.simulation",
    "simulation.agents": "dynamics.agents",
    "storage": "studies.storage",
    "wording": "studies.wording",
}


class Aliases(MetaPathFinder, Loader):
    """An import hook that answers an old path with the very module that took its place, so no class exists twice."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        matches = [old for old in MOVED if f"{name}.".startswith(f"{PACKAGE}{old}.")]
        if not matches:
            return None
        old = max(matches, key=len)
        return ModuleSpec(name, self, loader_state=name.replace(PACKAGE + old, PACKAGE + MOVED[old], 1))

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever `sys.modules` holds once the loader has run.
        present = module.__spec__.loader_state  # type: ignore[union-attr]
        sys.modules[module.__name__] = importlib.import_module(present)


def install() -> None:
    """Put the hook first, since a folder of stale bytecode at an old path would pass for a namespace package."""
    sys.meta_path.insert(0, Aliases())
