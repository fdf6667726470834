"""How opinions become the data in hand. Only this folder knows one kind of study from another."""

from dataclasses import replace

from ...._support.messages import InputError, option
from ....training.data.observations import Observations
from .base import Likelihood
from .people.likelihood import FollowedPeople
from .shares.exact import ExactShares
from .shares.panel import looks_like_panel
from .shares.samples import FreshSamples, PanelCounts, RoughSamples
from .shown.likelihood import ShownOpinions

LIKELIHOODS: list[type[Likelihood]] = [
    ShownOpinions,
    FollowedPeople,
    PanelCounts,
    ExactShares,
    FreshSamples,
    RoughSamples,
]


def choose_likelihood(data: Observations, links: bool | None = None) -> tuple[Observations, Likelihood]:
    """Return the data with `panel` settled, and the first likelihood that suits it. `links` is the option of `fit`."""
    if data.panel is None:
        data = replace(data, panel=data.people is not None or looks_like_panel(data))
    if links and not FollowedPeople.suits(data):
        raise InputError(
            f"{option('links', True)} needs people who answered more than once, as {option.person} or {option.waves} "
            f"gives them, and cannot go with {option('panel', False)} or {option.initial}."
        )
    seen = replace(data, people=None) if links is False else data
    return data, next(kind() for kind in LIKELIHOODS if kind.suits(seen))


def without_loners(data: Observations) -> Observations:
    """The data without any group of one person, who has nobody to meet."""
    panel = isinstance(data, Observations) and data.panel
    if not panel or data.sizes is None or ShownOpinions.suits(data):
        return data
    kept = (data.sizes > 1).any(1)
    if kept.all() or not kept.any():
        return data
    note = f"Left out each group of one person ({int((~kept).sum()):,} in all), since nobody can meet in it."
    return replace(data.keep_populations(kept), notes=(*data.notes, note))
