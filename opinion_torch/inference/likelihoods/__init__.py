"""How opinions become the data in hand. Only this folder knows one kind of survey from another."""

from dataclasses import replace

from ...data.observations import Observations
from .base import Likelihood
from .exact import ExactShares
from .panel import PanelCounts, looks_like_panel
from .samples import FreshSamples, RoughSamples

LIKELIHOODS: list[type[Likelihood]] = [PanelCounts, ExactShares, FreshSamples, RoughSamples]


def choose_likelihood(data: Observations) -> tuple[Observations, Likelihood]:
    """`data` with `panel` settled, and the first likelihood that suits it."""
    data = replace(data, panel=looks_like_panel(data)) if data.panel is None else data
    return data, next(kind() for kind in LIKELIHOODS if kind.suits(data))
