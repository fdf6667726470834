"""What a release stored opens whole, and its fits give the same numbers."""

import json
import math
import shutil
from pathlib import Path

import pytest
import torch

import opinion_torch as ot

pytestmark = pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")
HERE = Path(__file__).parent
FITS = json.loads((HERE / "fits.json").read_text())
GRID = ot.Grid(-0.5, 10.5, 22)


def stored(name):
    return json.loads((HERE / "runs" / name / "result.json").read_text())


def load(name, kernel=None):
    return ot.load_result(HERE / "runs" / name, kernel)


def same(wanted):
    return pytest.approx([math.inf if value is None else value for value in wanted], rel=0, abs=1e-8)


def assert_holds(new, old):
    """Every old key is there with its value, at any depth."""
    if not isinstance(old, dict):
        assert new == old
        return
    for key, value in old.items():
        assert_holds(new[key], value)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_the_released_numbers(name):
    old = stored(name)
    result = ot.fit(load(name).data, grid=GRID, response_noise=0, **FITS[name]["options"])
    found, held = ot.intervals(result), ot.validate(result)
    for part in ("values", "lower", "upper", "determined"):
        assert getattr(found, part) == same(old["kernel"][part]), part
    for parameter, limits in old["kernel"]["parameters"].items():
        assert [found.parameters[parameter][part] for part in limits] == same(limits.values())
    assert [result.loss, found.p_value] == same([old["loss"], old["kernel"]["p_value"]])
    assert [held.ratio_to_no_change] == same([old["validation"]["ratio_to_no_change"]])
    if "bootstrap" in FITS[name]:
        drawn, (method, lower, upper) = ot.intervals(result, bootstrap=20), FITS[name]["bootstrap"]
        assert (drawn.method, drawn.lower, drawn.upper) == (method, same(lower), same(upper))


@pytest.mark.parametrize("name", [*FITS, "first"])
def test_a_saved_run_opens_whole(name, tmp_path):
    old, result = stored(name), load(name)
    del old["format_version"]
    assert_holds(json.loads(result.save(tmp_path).read_text()), old)
    assert ot.share_loss(result.solver, result.data).item() == pytest.approx(old["loss"], rel=1e-6)
    if name in FITS:
        table = result.forecast([6])[["share", "lower", "upper"]][:6]
        assert table.to_numpy().ravel().tolist() == pytest.approx(FITS[name]["forecast"], abs=1e-6)


def test_a_saved_run_with_a_user_s_kernel_opens():
    class Bell(ot.Kernel):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, r):
            return self.rate * torch.exp(-(r**2))

    assert [load("custom", Bell()).kernel.rate.item()] == stored("custom")["state"]["kernel.rate"]["values"]


@pytest.mark.parametrize("name", ["first", "fresh", "panel"])
def test_a_checkpoint_resumes_as_the_fit_that_it_was(name, tmp_path):
    path = shutil.copy(HERE / "runs" / name / "checkpoint.pt", tmp_path)
    content = torch.load(path, weights_only=True)
    steps = content["entries"]["start 1"]["run"]["steps"]
    steps[0]["loss"] = 7.0  # shows that the stored steps are not taken again
    torch.save(content, path)
    options = {} if name == "first" else {"grid": GRID, "starts": 2}
    resumed = ot.analyze(load(name).data, checkpoint=path, **options)
    assert resumed.losses[: len(steps)] == [step["loss"] for step in steps]
    wanted = stored(name)["kernel"]["values"]
    assert resumed.intervals.values == (pytest.approx(wanted, abs=1e-3) if name == "first" else same(wanted))


def test_a_solver_loads_from_its_state_and_whole():
    terms = [ot.Resets(base=[1, 1, 1]), ot.Diffusion(), ot.Drift()]
    rebuilt = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 1, 2, 3]), GRID, terms=terms)
    rebuilt.load_state_dict(torch.load(HERE / "state_dict.pt", weights_only=True), strict=True)
    wanted = json.loads((HERE / "solver.json").read_text())["density"]
    for solver in (rebuilt, torch.load(HERE / "solver.pt", weights_only=False)):
        assert solver(GRID.uniform(1.5, 8.5), [1.3])[0].tolist() == pytest.approx(wanted, rel=0, abs=1e-12)


@pytest.mark.parametrize("name", ["noisy", "people"])
def test_a_run_in_format_2_opens_whole_and_its_checkpoint_resumes(name, tmp_path):
    folder = HERE / "format2" / name
    old, result = json.loads((folder / "result.json").read_text()), ot.load_result(folder)
    del old["format_version"]
    assert_holds(json.loads(result.save(tmp_path).read_text()), old)

    start = ot.PiecewiseConstantKernel(old["kernel"]["edges"])
    resumed = ot.fit(result.data, start, starts=1, checkpoint=shutil.copy(folder / "checkpoint.pt", tmp_path))
    assert resumed.losses[: len(old["losses"])] == old["losses"]
    found = ot.intervals(resumed)
    for part in ("values", "lower", "upper"):
        assert getattr(found, part) == pytest.approx(old["kernel"][part], rel=0.02, abs=1e-3), part
