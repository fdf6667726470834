"""What the reader knows reaches the fit, the report and the saved run."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import opinion_torch as ot


@pytest.fixture
def estimates():
    rng = np.random.default_rng(0)
    first = np.exp(rng.normal(3, 1.5, 150))
    return pd.DataFrame({"a": first, "b": first**0.6 * np.exp(1.2)}).round(2)


def test_answers_in_one_interval_give_a_warning_and_no_determined_bin(estimates):
    with pytest.warns(ot.FitWarning) as caught:
        result = ot.fit(ot.read_table(estimates, waves="a,b", scale=(0, 3000), panel=False), starts=1)
    assert any("one interval" in str(warning.message) for warning in caught)
    assert not any(ot.intervals(result).determined)


def test_distances_on_a_log_axis_are_ratios_and_the_axis_and_people_are_saved(estimates, tmp_path):
    data = ot.read_table(estimates, waves="a,b", axis="log")
    result = ot.fit(data, starts=1, links=False)
    loaded = ot.load_result(result.save(tmp_path))
    assert loaded.kernel.edges.tolist() == data.axis.default_edges()
    assert f"1 to {data.axis.describe_distance(data.axis.default_edges()[1])}" in str(loaded)
    assert "ratio" in ot.plot_kernel(loaded).get_xlabel()
    torch.testing.assert_close(vars(loaded.data.people), vars(data.people), equal_nan=True)


def test_a_saved_run_holds_no_id_and_claims_no_comparison_that_was_not_made(cli, tmp_path):
    rows = [(f"secret{p}", wave, 1 + (p + wave * (p % 2)) % 3) for p in range(40) for wave in (0, 1)]
    pd.DataFrame(rows, columns=["id", "time", "answer"]).to_csv(tmp_path / "t.csv", index=False)
    status, out, _ = cli(
        "fit",
        tmp_path / "t.csv",
        "--person",
        "id",
        "--where",
        "id!=secret7",
        "--out",
        tmp_path,
        "--cells",
        12,
    )
    assert status == 0
    assert "secret" not in (tmp_path / "result.json").read_text() + (tmp_path / "report.html").read_text()
    assert len(json.loads((tmp_path / "result.json").read_text())["data"]["people"]["population"]) == 39
    assert "no better" not in out
