import dataclasses
import json

import pytest
import torch

import opinion_torch as ot

pytestmark = pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")


def assert_same(first, second):
    for field in dataclasses.fields(first):
        a, b = getattr(first, field.name), getattr(second, field.name)
        if isinstance(a, torch.nn.Module):
            torch.testing.assert_close(a.state_dict(), b.state_dict(), rtol=0, atol=0)
            assert [p.requires_grad for p in a.parameters()] == [p.requires_grad for p in b.parameters()]
            if field.name == "solver":
                assert (a.grid, a.max_step, type(a.kernel)) == (b.grid, b.max_step, type(b.kernel))
        elif isinstance(a, torch.Tensor):
            torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)
        elif isinstance(a, ot.Observations):
            assert_same(a, b)
        else:
            assert a == b or (field.name == "likelihood" and type(a) is type(b))


@pytest.mark.parametrize("kernel", ["bins", "bound", "power", "neural"])
def test_every_built_in_kernel_round_trips(survey, kernel, tmp_path):
    data = survey(populations=2)
    data = data.keep_waves(data.times < torch.tensor([[3], [9]]))
    terms = [ot.Drift(), ot.Resets(0.01, base=[1, 2, 1]).requires_grad_(False)]
    result = ot.fit(data, kernel, terms=terms, grid=ot.Grid(*data.scale, 22), starts=1, max_iterations=2)
    result.intervals = ot.intervals(result)
    result.save(tmp_path)
    loaded = ot.load_result(tmp_path)
    assert_same(result, loaded)
    assert loaded.forecast([5]).equals(result.forecast([5]))


def test_an_analysis_round_trips_as_strict_json(analyzed, tmp_path):
    document = json.loads(analyzed.save(tmp_path).read_text(), parse_constant=pytest.fail)
    assert document["format_version"] == 4
    assert set(document["kernel"]) >= {"kind", "edges", "values", "lower", "upper", "determined"}
    assert set(document["validation"]) >= {"scheme", "ratio_to_no_change", "ratio_to_past_average"}
    assert_same(analyzed, ot.load_result(tmp_path))
    assert ot.validate(ot.load_result(tmp_path)) == analyzed.validation


def test_a_kernel_of_your_own_is_restored_into_an_instance(small, tmp_path):
    result = ot.fit(small(), ot.NeuralKernel(torch.nn.Linear(1, 1)), starts=1)
    result.save(tmp_path)
    with pytest.raises(ValueError, match="kernel="):
        ot.load_result(tmp_path)
    with pytest.raises(ValueError, match="does not match"):
        ot.load_result(tmp_path, ot.PowerLawKernel())
    kernel = ot.NeuralKernel(torch.nn.Linear(1, 1))
    assert_same(result, ot.load_result(tmp_path, kernel))
    assert kernel(0.3) == result.kernel(0.3)


def test_an_instance_with_other_settings_is_refused(small, tmp_path):
    def make(bend):
        return ot.NeuralKernel(torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Softplus(bend)))

    ot.fit(small(), make(1), starts=1, max_iterations=1).save(tmp_path)
    with pytest.raises(ValueError, match="same arguments"):
        ot.load_result(tmp_path, make(0.1))


def test_a_run_is_not_overwritten_unasked_nor_spoilt_by_a_failed_write(analyzed, tmp_path, monkeypatch):
    path = analyzed.save(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        analyzed.save(tmp_path)
    monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        dataclasses.replace(analyzed, loss=9.0).save(tmp_path, overwrite=True)
    assert (list(tmp_path.iterdir()), ot.load_result(path).loss) == ([path], analyzed.loss)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "[]", "no saved run"),
        (lambda text: text.replace('"state"', '"stat"'), "damaged"),
        (lambda text: text.replace('"format_version": 4', '"format_version": 5'), "newer.*Upgrade"),
    ],
)
def test_a_bad_file_gets_a_clear_message(analyzed, tmp_path, spoil, message):
    path = analyzed.save(tmp_path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(ValueError, match=message):
        ot.load_result(tmp_path)


def test_the_folder_of_a_comparison_points_to_its_arms(tmp_path):
    (tmp_path / "comparison.json").write_text("{}")
    with pytest.raises(FileNotFoundError, match="folder of one arm"):
        ot.load_result(tmp_path)
