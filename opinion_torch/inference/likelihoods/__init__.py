"""How opinions become the data in hand. Only this folder knows one kind of survey from another."""

from dataclasses import replace

from ..._messages import InputError, option
from ...data.observations import Observations
from .base import Likelihood
from .exact import ExactShares
from .panel import PanelCounts, looks_like_panel
from .people import FollowedPeople
from .samples import FreshSamples, RoughSamples

LIKELIHOODS: list[type[Likelihood]] = [FollowedPeople, PanelCounts, ExactShares, FreshSamples, RoughSamples]


def choose_likelihood(data: Observations, links: bool | None = None) -> tuple[Observations, Likelihood]:
    """`data` with `panel` settled, and the first likelihood that suits it. `links`: whether to follow people."""
    if data.panel is None:
        data = replace(data, panel=data.people is not None or looks_like_panel(data))
    if links and not FollowedPeople.suits(data):
        raise InputError(
            f"{option('links', True)} needs people who answered more than once, as {option.person} or {option.waves} "
            f"gives them, and cannot go with {option('panel', False)} or {option.initial}."
        )
    seen = replace(data, people=None) if links is False else data
    return data, next(kind() for kind in LIKELIHOODS if kind.suits(seen))
