"""Every script in experiments/ runs in its quick mode."""

import re
import runpy
import sys
from pathlib import Path

import benchmark_commands
import pytest

import opinion_torch as ot

FOLDER = Path(__file__).parents[1] / "experiments"
pytestmark = pytest.mark.filterwarnings("ignore::opinion_torch.FitWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def script(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend((FOLDER / name).parent)
        monkeypatch.setattr(sys, "argv", [name, "--quick", *map(str, arguments)])
        runpy.run_path(str(FOLDER / name), run_name="__main__")
        return capsys.readouterr().out

    return script


@pytest.mark.parametrize(
    ("name", "words", "pictures", "logs"),
    [
        ("train.py", "The relative error of the kernel is", 1, True),
        ("paper.py", "| A=4 | 3.4e-04 |", 3, True),
        ("neural_kernel.py", "| sharp | polls |", 1, False),
        ("sweep.py", "RMSprop 0.03: loss", 0, True),
        ("bifurcations.py", "| 1.000 |", 1, False),
        ("covariates.py", "| one kernel for all |", 1, True),
        ("ensemble.py", "The median is", 1, True),
        ("firm_ends.py", "L² errors", 1, True),
        ("two_parties.py", "| 1 | 0 |", 1, True),
        ("repulsion.py", "| turn | 0.6 |", 1, True),
        ("lang_lu.py", "| particles | network |", 1, True),
        ("neural_term.py", "flow error", 1, True),
        ("from_agents.py", "(true 0.2)", 1, True),
        ("survey_design.py", "| evenly spaced |", 1, False),
        ("benchmarks/benchmark.py", "| thresholds |", 0, False),
        ("benchmarks/operators.py", "| aggregation, 20 cells |", 0, False),
    ],
)
def test_quick_mode(run, tmp_path, name, words, pictures, logs):
    assert words in run(name)
    assert len(list(tmp_path.rglob("*.png"))) == pictures
    assert any(tmp_path.rglob("events.*")) or not logs


def test_the_calibration_has_a_row_for_each_study_and_resumes(run, tmp_path):
    cheap = [
        "--jobs",
        1,
        "--only",
        "12 groups of 12",
        "wobble, by rows",
        "56 of 36",
        "own truth",
        "all four",
        "slips",
    ]
    first = run("calibration/calibration.py", *cheap)
    assert first.count("| 1 |") == 7
    records = (tmp_path / "runs" / "calibration.jsonl").read_text()
    assert run("calibration/calibration.py", "kernels", *cheap) in first
    assert (tmp_path / "runs" / "calibration.jsonl").read_text() == records


def test_real_forecasts(run, real_data):
    assert "| GSS political views |" in run("real/forecasts.py", real_data)


def test_real_experiments(run, real_data):
    assert "| GSS panel |" in run("real/studies.py", real_data)


def test_real_pairs(run, real_data):
    assert "θ(x, y): held-out error" in run("real/pairs.py", real_data)


def test_the_bound_comes_back_from_ndlib(run):
    pytest.importorskip("ndlib")
    assert float(re.search(r"bound (\S+)", run("from_agents.py", "--ndlib"))[1]) == pytest.approx(
        0.2, rel=0.05
    )


def test_the_shipped_table_is_what_simulate_prints(cli):
    assert cli("simulate")[1] == (FOLDER / "simulated_survey.csv").read_text()
    assert ot.read_table(FOLDER / "simulated_survey.csv").shares.shape == (6, 6, 10)


def test_the_shipped_experiment_is_what_simulate_prints(cli):
    design = ["--panel", "--populations", 16, "--control", 8, "--size", 30, "--waves", 3]
    model = ["--values", "0.6,0.6,0.1,0,0", "--compromise", 0.35, "--response-noise", 0.3]
    assert cli("simulate", *design, *model)[1] == (FOLDER / "simulated_experiment.csv").read_text()


def test_the_benchmark_times_whole_commands_and_stops_if_one_fails():
    assert benchmark_commands.seconds(["--help"], ["--help"]) > 0
    with pytest.raises(SystemExit, match="nowhere"):
        benchmark_commands.seconds(["--help"], ["nowhere"])
