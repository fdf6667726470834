import dataclasses

import numpy as np
import pytest

import opinion_torch as ot
from opinion_torch.studies.inference import likelihoods


class UpperHalf(likelihoods.ExactShares):
    """A toy for polls whose lower answers were garbled after the first wave."""

    @staticmethod
    def suits(data):
        return "garbled" in data.notes

    def weights(self, runs):
        return lambda errors: (errors * (runs.thresholds > 5)[:, None, :, None]).flatten(1, 2)


def test_one_class_is_enough_for_a_fit_intervals_and_a_held_out_error(survey, monkeypatch):
    monkeypatch.setattr(likelihoods, "LIKELIHOODS", [UpperHalf, *likelihoods.LIKELIHOODS])
    data = survey([0.3] * 5, size=10**6)
    shares = data.shares.clone()
    shares[:, 1:, :5] *= 0.8
    flat, data = ot.PiecewiseConstantKernel([0, 11]), dataclasses.replace(data, shares=shares)
    result = ot.fit(dataclasses.replace(data, notes=("garbled",)), flat, response_noise=0)
    found = ot.intervals(result)
    assert isinstance(result.likelihood, UpperHalf)
    assert found.lower[0] < found.values[0] < found.upper[0]
    assert [found.lower[0], found.upper[0]] == pytest.approx([0.3, 0.3], abs=0.005)
    assert ot.validate(result).ratio_to_no_change < 0.5
    assert ot.fit(dataclasses.replace(data, sizes=None), flat).kernel.values.item() > 0.32


def test_each_kind_of_survey_gets_its_likelihood(survey, small):
    poll = survey()
    kinds = [
        small(),
        poll,
        survey(size=9),
        dataclasses.replace(poll, sizes=None),
        dataclasses.replace(poll, panel=True),
    ]
    assert [type(likelihoods.choose_likelihood(data)[1]).__name__ for data in kinds] == [
        "ExactShares",
        "FreshSamples",
        "RoughSamples",
        "RoughSamples",
        "PanelCounts",
    ]


def test_refits_keep_the_likelihood_that_the_fit_chose(survey, monkeypatch):
    result = ot.fit(survey(waves=2), starts=1, response_noise=0)
    monkeypatch.setattr(likelihoods, "LIKELIHOODS", [])
    assert np.isfinite(ot.validate(result).error)
