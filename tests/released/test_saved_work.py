"""What a release stored opens whole. Its fits to exact shares keep their numbers, and the others stay within reach."""

import json
import math
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import opinion_torch as ot

pytestmark = pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
HERE = Path(__file__).parent
SECOND, THIRD = HERE / "adc1a68", HERE / "86b4d1a"
FITS = json.loads((HERE / "fits.json").read_text())
NUMBERS = json.loads((SECOND / "numbers.json").read_text())
THIRD_NUMBERS = json.loads((THIRD / "numbers.json").read_text())
FORECASTS = {f"runs/{name}": (6, fit["forecast"][::3]) for name, fit in FITS.items()} | {
    f"{commit}/{name}": (4, shares)
    for commit, numbers in (("adc1a68", NUMBERS), ("86b4d1a", THIRD_NUMBERS))
    for name, shares in numbers["forecasts"].items()
}
RUNS = sorted(path.parent.relative_to(HERE).as_posix() for path in HERE.rglob("result.json"))
GRID = ot.Grid(-0.5, 10.5, 22)
FIRST_RELEASE = {"grid": GRID, "response_noise": 0}


def stored(run):
    return json.loads((HERE / run / "result.json").read_text())


def same(wanted):
    """Equal as far as a search resolves them, which is far less than rounding can differ between machines."""
    return pytest.approx([math.inf if value is None else value for value in wanted], rel=0, abs=1e-6)


def assert_holds(new, old):
    """Every old key is there with its value, at any depth."""
    if not isinstance(old, dict):
        assert new == old
        return
    for key, value in old.items():
        assert_holds(new[key], value)


def assert_within_the_released_intervals(result, run):
    old = stored(run)["kernel"]
    values = result.kernel.averages(old["edges"]).detach().numpy()
    upper = np.array([math.inf if limit is None else limit for limit in old["upper"]])
    assert ((np.array(old["lower"]) - 1e-6 <= values) & (values <= upper + 1e-6)).all(), values


@pytest.mark.parametrize(
    ("run", "options"),
    [("runs/exact", FIRST_RELEASE | {"starts": 2}), ("adc1a68/exact", {}), ("86b4d1a/exact", {})],
)
def test_a_fit_to_exact_shares_keeps_its_numbers(run, options):
    old, result = stored(run), ot.fit(ot.load_result(HERE / run).data, **options)
    found, held = ot.intervals(result), ot.validate(result)
    for part in ("edges", "values", "lower", "upper", "determined"):
        assert getattr(found, part) == same(old["kernel"][part]), part
    assert result.loss == pytest.approx(old["loss"], rel=1e-6)
    assert [held.ratio_to_no_change] == same([old["validation"]["ratio_to_no_change"]])


@pytest.mark.parametrize("name", [name for name in FITS if name != "exact"])
def test_a_fit_to_sampled_shares_stays_within_the_released_intervals(name):
    data = ot.load_result(HERE / "runs" / name).data
    assert_within_the_released_intervals(
        ot.fit(data, **FIRST_RELEASE, **FITS[name]["options"]), f"runs/{name}"
    )


@pytest.mark.parametrize("run", [run for run in RUNS if run != "runs/custom"])
def test_a_saved_run_opens_whole(run, tmp_path):
    old, result = stored(run), ot.load_result(HERE / run)
    del old["format_version"]
    assert_holds(json.loads(result.save(tmp_path).read_text()), old)
    assert old["check"] is None or old["check"]["verdict"] in str(result)
    if run in FORECASTS:
        time, shares = FORECASTS[run]
        table = result.forecast([time])
        assert table["share"][: len(shares)].tolist() == same(shares)
        assert ((table["lower"] <= table["share"]) & (table["share"] <= table["upper"])).all()


def test_a_saved_comparison_keeps_its_keys_and_values(tmp_path):
    arms = {name: ot.load_result(SECOND / "arms" / name) for name in ("talk", "alone")}
    new, old = (
        json.loads(path.read_text())
        for path in (ot.compare(arms).save(tmp_path), SECOND / "arms/comparison.json")
    )
    assert new["pull"] == old["pull"]
    assert_holds(new["differences"][0], old["differences"][0])


def test_a_saved_run_with_a_user_s_kernel_opens():
    class Bell(ot.Kernel):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, r):
            return self.rate * torch.exp(-(r**2))

    result = ot.load_result(HERE / "runs/custom", Bell())
    assert [result.kernel.rate.item()] == stored("runs/custom")["state"]["kernel.rate"]["values"]


@pytest.mark.parametrize("run", [run for run in RUNS if (HERE / run / "checkpoint.pt").exists()])
def test_a_checkpoint_goes_on_from_its_work_and_is_refused_for_other_options(run, tmp_path):
    path, data = shutil.copy(HERE / run / "checkpoint.pt", tmp_path), ot.load_result(HERE / run).data
    options = {}
    if run in ("runs/fresh", "runs/panel"):
        options = {"grid": GRID, "starts": 2}
    elif run.startswith("format2"):
        options = {"kernel": ot.PiecewiseConstantKernel(stored(run)["kernel"]["edges"]), "starts": 1}
    elif run.endswith("neural"):
        options = {"kernel": "neural"}
    with pytest.raises(ValueError, match="other data or options"):
        ot.fit(data, checkpoint=path, seed=1, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*earlier version")
        resumed = ot.fit(data, checkpoint=path, **options)
    assert resumed.converged
    if run.endswith("neural"):  # It was stopped early, so it has its first losses and no intervals.
        begun = ot.load_result(HERE / run).losses
        assert resumed.losses[: len(begun)] == pytest.approx(begun, rel=1e-6)
    else:
        assert_within_the_released_intervals(resumed, run)


def test_a_solver_loads_from_its_state_and_whole():
    terms = [ot.Resets(base=[1, 1, 1]), ot.Diffusion(), ot.Drift()]
    rebuilt = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 1, 2, 3]), GRID, terms=terms)
    rebuilt.load_state_dict(torch.load(HERE / "state_dict.pt", weights_only=True), strict=True)
    wanted = json.loads((HERE / "solver.json").read_text())["density"]
    for solver in (rebuilt, torch.load(HERE / "solver.pt", weights_only=False)):
        assert solver(GRID.uniform(1.5, 8.5), [1.3])[0].tolist() == pytest.approx(wanted, rel=0, abs=1e-12)


def test_a_learnt_compromise_and_the_loss_of_people_load_from_their_states():
    states, grid = torch.load(SECOND / "state_dicts.pt", weights_only=True), ot.Grid(0, 100, 20)
    compromise = torch.nn.Parameter(torch.tensor(0.5).double())
    solver = ot.ForwardSolver(ot.PowerLawKernel(), grid, compromise=compromise, terms=[ot.Anchor()])
    solver.load_state_dict(states["solver"])
    assert solver(grid.uniform(10, 80), [1.3])[0].tolist() == pytest.approx(
        NUMBERS["density"], rel=0, abs=1e-12
    )
    for name, run, pace in (("loss", "arms/talk", "steady"), ("paced loss", "dated", "free")):
        loss = ot.PeopleLoss(ot.load_result(SECOND / run).data, pace=pace)
        loss.load_state_dict(states[name])
        assert all(loss.state_dict()[key].equal(value) for key, value in states[name].items())
        assert loss(solver).isfinite()


@pytest.mark.parametrize("name", THIRD_NUMBERS["densities"])
def test_a_pickled_solver_and_its_state_give_what_they_did(name):
    solver, states = (
        torch.load(THIRD / file, weights_only=False) for file in ("solvers.pt", "state_dicts.pt")
    )
    solver, wanted = solver[name], pytest.approx(THIRD_NUMBERS["densities"][name], rel=0, abs=1e-12)
    assert solver(solver.grid.uniform(1, 8), [1.3])[0].tolist() == wanted
    for parameter in solver.parameters():
        parameter.data.mul_(0.5)
    solver.load_state_dict(states[name], strict=True)
    assert solver(solver.grid.uniform(1, 8), [1.3])[0].tolist() == wanted


@pytest.mark.parametrize("name", ["shown", "polls", "people", "exact"])
def test_a_pickled_result_opens_whole_and_can_be_worked_on(name, tmp_path):
    result, old = torch.load(THIRD / "results.pt", weights_only=False)[name], stored(f"86b4d1a/{name}")
    del old["format_version"]
    assert_holds(json.loads(result.save(tmp_path).read_text()), old)
    assert old["check"]["verdict"] in str(result)
    assert ot.check_model(result).interaction == old["check"]["interaction"]
    assert ot.write_report(result, tmp_path / "report.html").exists()
