import dataclasses
import math
from datetime import datetime
from functools import partial

import numpy as np
import pytest

import opinion_torch as ot
from opinion_torch.training.data.calendar import Calendar

ZERO = ot.PiecewiseConstantKernel([0, 1], [0]).requires_grad_(False)
fit = partial(ot.fit, response_noise=0)  # response noise has tests of its own


def answers(shares):
    return np.diff(shares, prepend=0, append=1).ravel()


def test_ninety_percent_bands_cover_held_out_shares(survey):
    inside = []
    for seed in range(12):
        data = survey(waves=6, seed=seed)
        table = fit(data.keep_waves(data.times <= 3), starts=1).forecast([5])
        polled = answers(data.shares[:, 5])
        inside.append((table.lower <= polled) & (polled <= table.upper))
    assert 0.85 <= np.mean(inside) <= 0.95


def test_resets_alone_blend_the_latest_wave_with_the_past_average(survey):
    data = survey()
    table = fit(data, ZERO, terms=[ot.Resets(0.3).requires_grad_(False)], max_step=0.1).forecast(5)
    kept = math.exp(-0.3 * 2)
    assert table.share.to_numpy() == pytest.approx(
        answers(kept * data.shares[:, -1] + (1 - kept) * data.shares.mean(1))
    )


def test_a_yes_no_poll_is_forecast_from_the_model_s_own_run(paper):
    data = paper.data(2)
    table = fit(data.keep_waves(data.times <= 10), ot.PiecewiseConstantKernel(paper.edges)).forecast([20])
    assert table.share.to_numpy() == pytest.approx(answers(data.shares[:, -1]), abs=1e-4)


def test_dates_and_labels_are_the_user_s(survey):
    data = dataclasses.replace(
        survey(populations=1), calendar=Calendar(datetime(2024, 1, 1), "week"), answers=tuple("abcdefghijk")
    )
    result = fit(data)
    table = result.forecast(["2024-02-05"])
    assert (list(table.answer), set(table.time)) == (list("abcdefghijk"), {datetime(2024, 2, 5)})
    assert list(table.share) == pytest.approx(
        list(fit(dataclasses.replace(data, calendar=None)).forecast([5]).share)
    )
    with pytest.raises(ValueError, match="2024-01-22"):
        result.forecast(["2024-01-10"])


def test_bands_widen_with_the_level_and_narrow_with_the_size(analyzed):
    widths = [
        analyzed.forecast([4], **options).eval("upper - lower")
        for options in ({"size": 1e6}, {}, {"level": 0.99})
    ]
    assert ((widths[0] < widths[1]) & (widths[1] < widths[2])).all()


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_a_network_s_bands_do_not_hang_on_its_last_digits(survey):
    """It has more weights than these polls have shares, so most directions of its Jacobian are rounding error."""
    options = {"response_noise": 0, "max_iterations": 5, "grid": ot.Grid(-0.5, 10.5, 22)}
    result = ot.fit(survey(populations=1, waves=3), "neural", **options)
    before = result.forecast([4])["upper"].tolist()
    for weights in result.kernel.parameters():
        weights.data *= 1 + 1e-15
    assert result.forecast([4])["upper"].tolist() == pytest.approx(before, rel=0, abs=1e-9)
