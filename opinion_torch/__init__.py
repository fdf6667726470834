"""Learn from opinion polls how people at different distances influence each other."""

import lazy_loader

from ._support import aliases as _aliases

# The public names are listed in __init__.pyi and load on first use, so `--help` need not import torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.5.0"

_aliases.install()
