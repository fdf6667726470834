import copy
import dataclasses
import json
import math
import warnings

import numpy as np
import pandas as pd
import people
import pytest
import torch
from crowds import FLAT
from scenarios import by_rows

import opinion_torch as ot
from opinion_torch.studies.inference.likelihoods.people import blocks, following
from opinion_torch.studies.inference.likelihoods.people.averaging import averaging_loss
from opinion_torch.studies.inference.model import Model
from opinion_torch.studies.inference.search import checkpoint

START = ot.PiecewiseConstantKernel([0, 40, 100], [0.3, 0.3])


def experiment(seed=0, groups=12, size=40, rate=0.7):
    return people.interacting(
        np.random.default_rng(seed), lambda r: rate * (r < 40), groups, size, 3, top=100, compromise=0.3
    )


def panel_of(data):
    return blocks.Panel.of(data, ot.Grid(*data.scale, 21))


@pytest.fixture(scope="module")
def followed():
    return ot.analyze(by_rows(experiment(groups=24)), START, starts=1)


def test_people_are_followed_by_default_and_show_the_kernel_and_the_compromise(followed):
    found, losses = followed.intervals, followed.validation.log_loss
    assert [*found.values, followed.compromise] == pytest.approx([0.7, 0, 0.3], abs=0.12)
    assert found.compromise["upper"] - found.compromise["lower"] < 0.2
    assert list(losses) == ["model", "no_interaction", "averaging"]
    assert losses["model"] < min(losses["no_interaction"], losses["averaging"])
    assert followed.check.interaction
    assert followed.check.shape == "ends"
    assert "Influence ends, or nearly, at a distance of 40" in str(followed)
    assert (followed.terms, len(followed.pace)) == ([], 2)


def test_without_links_the_fit_is_that_of_the_counts(followed):
    fits = [
        ot.fit(data, START, starts=1, response_noise=0, links=links)
        for data, links in [(followed.data, False), (dataclasses.replace(followed.data, people=None), None)]
    ]
    assert fits[0].kernel.values.tolist() == fits[1].kernel.values.tolist()
    with pytest.raises(ValueError, match="person="):
        ot.fit(fits[1].data, links=True)


def test_a_run_is_saved_whole_and_forecasts(followed, tmp_path):
    document, loaded = json.loads(followed.save(tmp_path).read_text()), ot.load_result(tmp_path)
    assert document["validation"]["log_loss"] == followed.validation.log_loss
    assert (type(loaded.likelihood), loaded._model.vector()) == (
        type(followed.likelihood),
        followed._model.vector(),
    )
    table = loaded.forecast([3])
    assert table.groupby("population").share.sum().tolist() == pytest.approx([1] * 24)
    assert ((table.lower <= table.share) & (table.share <= table.upper)).all()


@pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
def test_a_stopped_fit_resumes_to_the_same_end(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_WRITES", 0)
    data = by_rows(experiment(groups=2))
    options = {"starts": 1, "max_iterations": 6, "checkpoint": tmp_path / "fit.pt"}

    def interrupt(progress):
        if progress.step == 3:
            raise KeyboardInterrupt

    with pytest.raises(ot.Interrupted):
        ot.fit(data, START, callbacks=[interrupt], **options)
    assert ot.fit(data, START, **options).losses == ot.fit(data, START, starts=1, max_iterations=6).losses


def test_a_checkpoint_of_the_counts_resumes_as_that(tmp_path):
    data, path = by_rows(experiment(groups=2)), tmp_path / "fit.pt"
    counts = ot.fit(
        dataclasses.replace(data, people=None), START, starts=1, response_noise=0, checkpoint=path
    )
    assert ot.fit(data, START, starts=1, checkpoint=path).losses == counts.losses


def test_the_loss_of_resets_alone_has_its_closed_form_with_weights_gaps_and_uneven_times():
    rows = [
        ("a", 0, 1, 1.0),
        ("a", 1, 1, 1.0),
        ("a", 3, 2, 1.0),
        ("b", 0, 2, 3.0),
        ("b", 3, 2, 3.0),
        ("c", 1, 3, 1.0),
    ]
    data = ot.read_table(pd.DataFrame(rows, columns=["who", "time", "answer", "w"]), person="who", weight="w")
    solver = ot.ForwardSolver(
        ot.PiecewiseConstantKernel([0, 1], [0]),
        ot.Grid(*data.scale, 3),
        terms=[ot.Resets(0.4, [1, 2, 1])],
        max_step=0.05,
    )

    def loss(time, base, stays):
        return -math.log(math.exp(-0.4 * time) * stays + base * (1 - math.exp(-0.4 * time)))

    wanted = (loss(1, 0.25, True) + loss(2, 0.5, False) + 3 * loss(3, 0.5, True)) / 5
    assert following.model_losses(Model(solver), panel_of(data)).sum().item() / 3 == pytest.approx(
        wanted, rel=1e-4
    )


def test_the_loss_does_not_depend_on_how_people_are_laid_out_in_blocks(followed, monkeypatch):
    whole = following.model_losses(followed._model, panel_of(followed.data)).sum().item()
    monkeypatch.setattr(blocks, "BLOCK", 7)
    assert following.model_losses(followed._model, panel_of(followed.data)).sum().item() == pytest.approx(
        whole
    )


def test_the_loss_trains_in_a_loop_and_its_gradient_is_the_sum_of_the_scores():
    data, mu = by_rows(experiment(groups=3)), torch.nn.Parameter(torch.tensor(0.4).double())
    solver = ot.ForwardSolver(
        copy.deepcopy(START), ot.Grid(0, 100, 21), compromise=mu, terms=[ot.Anchor(0.01, 41)]
    )
    loss = ot.PeopleLoss(data, pace="free")
    model = Model(solver, loss.response, loss.clock, loss.revision)
    optimizer, first = torch.optim.Adam(model.parameters(), lr=0.01), loss(solver)
    first.backward()
    differences = following.Filter(model, panel_of(data)).scores().sum((0, 1)) / (2 * 120)
    assert torch.cat([p.grad.flatten() for p in model.parameters()]).tolist() == pytest.approx(
        differences.tolist(), rel=1e-3, abs=1e-6
    )
    for _ in range(3):
        optimizer.step()
        solver.project_(), loss.project_(), optimizer.zero_grad()
        (last := loss(solver)).backward()
    assert last < first
    assert loss.float()(solver.float()).dtype == torch.float32


def test_response_noise_does_not_pass_for_influence():
    rng = np.random.default_rng(0)
    result = ot.fit(by_rows(people.reported(rng, experiment(rate=0, groups=8), 8, top=100)), START, starts=1)
    assert result.response_noise == pytest.approx(8, abs=1)
    assert ot.intervals(result).pull["lower"] == pytest.approx(0, abs=1e-6)
    assert ot.fit(result.data, START, starts=1, response_noise=0).pull > 2 * result.pull


def test_averaging_predicts_people_who_average_better_than_people_who_do_not():
    anchored = people.anchored(np.random.default_rng(0), groups=12)
    averaged = anchored.copy()
    for wave in (1, 2):
        before = averaged[:, wave - 1]
        averaged[:, wave] = before + 0.4 * (before.mean(1, keepdims=True) - before)
    losses = [
        averaging_loss(*(panel_of(by_rows(half)) for half in (each[:6], each[6:])))
        for each in (averaged, anchored)
    ]
    assert losses[0] < 0.75 * losses[1]


def test_rounded_answers_do_not_make_a_flat_kernel_zigzag():
    result = ot.fit(by_rows(FLAT["round numbers"](np.random.default_rng(0))))
    assert result.kernel.edges.tolist() == [0, 20, 40, 60, 100]
    assert result.kernel.values.tolist() == pytest.approx([0.6] * 4, abs=0.3)
    assert result._response.rounded.item() == pytest.approx(0.6, abs=0.1)


def test_copying_is_printed_and_a_zero_kernel_gets_no_compromise_or_pace():
    rng = np.random.default_rng(0)
    answers = rng.uniform(0, 100, (10, 3, 30)).round()
    for wave in (1, 2):
        copied = rng.permuted(answers[:, wave - 1], axis=1)
        answers[:, wave] = np.where(rng.random((10, 30)) < 0.5, copied, answers[:, wave - 1])
    result = ot.analyze(by_rows(answers), ot.PiecewiseConstantKernel([0, 100]), starts=1)
    copying = result.intervals.parameters["copying a groupmate"]
    assert copying["lower"] < math.log(2) < copying["upper"] + 0.1
    text = str(result)
    assert ("copying a groupmate" in text, "The pull and the gap closed disagree" in text) == (True, True)
    assert ("compromise (μ)" in text, "pace" in text) == (False, False)


def test_scores_stay_exact_where_the_kernel_is_all_but_zero():
    data = by_rows(experiment(groups=2, size=10))
    loss, found = ot.PeopleLoss(data, response_noise=0), []
    for rate in (0.0, 1e-12):
        solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 100], [rate]), ot.Grid(0, 100, 21))
        found.append(following.Filter(Model(solver, revision=loss.revision), panel_of(data)).scores())
    assert torch.allclose(*found, rtol=1e-6, atol=1e-9)


def test_a_flat_kernel_is_called_flat_and_a_step_is_not(followed, survey):
    assert followed.intervals.p_flat < 0.001
    found = [
        ot.intervals(ot.fit(survey([0.2] * 5, waves=2, seed=seed), starts=1, response_noise=0))
        for seed in range(8)
    ]
    assert sum(one.p_flat > 0.05 for one in found) >= 6


def test_arms_are_compared(followed, tmp_path):
    control = ot.fit(by_rows(experiment(1, groups=4, rate=0)), START, starts=1)
    comparison = ot.compare({"<b>social": followed, "control": control})
    (difference,) = json.loads(comparison.save(tmp_path).read_text())["differences"]
    assert difference["value"] == pytest.approx(followed.pull - control.pull)
    assert (difference["a"], 0 < difference["lower"] < difference["value"] < difference["upper"]) == (
        "<b>social",
        True,
    )
    assert str(comparison).startswith("People draw together more in <b>social than in control, by")
    page = ot.write_report(comparison, tmp_path / "report.html").read_text("utf-8")
    assert (page.count("<img"), "<b>social" in page + comparison._repr_html_()) == (4, False)
    assert "does not differ clearly" in str(ot.compare({"a": followed, "b": followed}))
    with pytest.raises(ValueError, match="two or more arms"):
        ot.compare({"a": followed})


def test_distances_that_only_later_waves_reach_are_not_called_unseen():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"a": rng.integers(3, 6, 200), "b": rng.integers(1, 8, 200), "c": rng.integers(1, 8, 200)}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ot.FitWarning)
        result = ot.fit(ot.read_table(table, waves="a,b,c"), starts=1, max_iterations=3)
    assert not any("says nothing" in text for text in result.warnings)


@pytest.mark.parametrize("pace", ["steady", "free"])
def test_single_precision_does_not_round_dates_or_leave_a_trace(pace):
    table = (
        people.rows(experiment(groups=3, size=10)).reset_index().melt(["index", "group"], value_name="answer")
    )
    table["time"] = 1.7e9 + 60 * table["variable"].str[1].astype(int)
    loss = ot.PeopleLoss(ot.read_table(table, person="index", population="group", scale=(0, 100)), pace=pace)
    solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 100], [0.01]), ot.Grid(0, 100, 21))
    wanted = loss(solver).item()
    assert loss(copy.deepcopy(solver).float()).item() == pytest.approx(wanted, rel=1e-4)
    assert loss(solver).item() == wanted
    assert loss.float()(solver.float()).item() == pytest.approx(wanted, rel=1e-4)
