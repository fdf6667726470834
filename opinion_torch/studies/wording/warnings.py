"""A sentence for each reason to distrust a fit."""

from collections.abc import Iterable

from ..._support.messages import ON_COMMAND_LINE, option
from ..inference.likelihoods.base import Doubt


def warnings_for(doubts: Iterable[Doubt]) -> list[str]:
    """The sentences, with options spelt as this user would type them."""
    cells = option.cells if ON_COMMAND_LINE.get() else option.grid
    sentences = {
        "unconverged": "The fit did not converge: {reason}.",
        "unconverged fold": "A refit for the held-out error did not converge, so it may be too high.",
        "unconverged draws": "{failed} of {draws} bootstrap refits did not converge, so the intervals are rough.",
        "interrupted": "The checks of the fit were interrupted.",
        "earlier checkpoint": (
            "The checkpoint is from an earlier version, whose model of this data was another. The fit went on from "
            "its kernel and terms under the present one."
        ),
        "sparse waves": (
            "Most waves have under two respondents an answer, so sampling noise distorts the kernel. Go by its "
            "intervals, or pool groups or answers."
        ),
        "small groups": (
            "Most groups have under 15 people. The model is one of large groups, so the intervals of single bins can "
            "be too narrow here. Go by what was observed, and compare arms."
        ),
        "few people": (
            "There are only {count} participants, so the intervals take their trials as independent. They hold for "
            "these people, and are far too narrow for others."
        ),
        "decisive": (
            "{count} of the trials decide the weight by themselves: without them it is {value:.2f} ({lower:.2f} to "
            "{upper:.2f}). Their first answer, opinion shown and second answer are {rows}. If they are slips, mend "
            f"them, or give {option.scale} with {option('off_scale', 'drop')}."
        ),
        "crowded": "{text}",
        "unsteady": (
            "Even in eval mode, θ at one distance depends on chance or on the other distances that are asked for, so "
            "the fitted kernel means little. Take out any random draw, and any statistic of the batch."
        ),
        "worse than no change": (
            'The fitted model is further from the data than "no change" is. Either it cannot make the change that the '
            f"data shows, such as a moving mean, which needs {option('terms', 'drift')}; or the search is stuck, and "
            f"needs more {option.starts} or a kernel that starts from slower rates."
        ),
        "idle network": (
            "The network explains next to none of the change in the data. Either there is none to explain, or it "
            "has sunk to θ = 0, from where it cannot rise. Compare a fit of bins or of a bound."
        ),
        "blind shares": (
            "The data is blind to the kernel: every kernel gives these same shares, so the fitted values mean "
            "nothing. That happens when everyone starts with one opinion, or when the initial distribution is "
            "symmetric about the only threshold."
        ),
        "blind answers": "The data is blind to the kernel: nobody in a group differs from anyone else in it.",
        "blind moves": (
            "The data is blind to the kernel: nobody here was shown an opinion other than their own, so the fitted "
            "values mean nothing."
        ),
        "too few": "There are only {count} {what} to fit, so many kernels fit equally well.",
        "unseen": "The data says nothing of the kernel at distances {ranges}; its values there are arbitrary.",
        "no derivative": (
            "The kernel has no derivative in {names}, which was therefore not fitted. Make a jump in θ a sigmoid."
        ),
        "fastest pace": (
            "The pace of step {step} reached its limit, {limit:g} times the first's. The rates shown are the first "
            f"step's. For one rate over all steps, give {option('pace', 'steady')}."
        ),
        "fastest rate": (
            "{name} reached {limit:.3g}, the fastest that waves this far apart can show. The true value may be "
            "higher, or not determined."
        ),
        "other minima": (
            "Different starts ended at clearly different kernels that fit equally well; this is only one of them."
        ),
        "fitted to the grid": (
            "The fit is as close to the data as its grid is accurate, or closer, and on {cells} cells the kernel "
            "moves by up to {shift:.0%} of its height. Unless this very grid made the data, the grid is too coarse "
            f"and the kernel has absorbed its error. Fit with more cells ({cells}), or a stronger {option.penalty}."
        ),
        "coarse grid": (
            "On {cells} cells the kernel moves by up to {shift:.0%} of its height, so the grid is too coarse. "
            f"Fit with more cells ({cells})."
        ),
    }
    return [sentences[kind].format(**facts) for kind, facts in doubts]
