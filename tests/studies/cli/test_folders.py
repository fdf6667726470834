"""A run that is replaced leaves nothing behind that a command would use, and nothing of the user's goes with it."""

import shutil
import sys
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest

import opinion_torch as ot
from opinion_torch._support.messages import as_typed, printable
from opinion_torch.studies.cli.folders import arm_folders
from opinion_torch.studies.cli.running import executor_for

QUICK = ["--edges", "0,11", "--cells", 11, "--starts", 1, "--response-noise", 0, "--out", "run"]


def test_single_runs_and_comparisons_replace_each_other(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("simulate", "--populations", 2, "--waves", 2, "--out", "t.csv")
    pd.read_csv("t.csv").replace({"simulated 1": "aux", "simulated 2": "b"}).to_csv("t.csv", index=False)
    run = Path("run")

    def files():
        return {path.relative_to(run).as_posix() for path in run.rglob("*.*") if "events" not in path.name}

    assert cli("fit", "t.csv", *QUICK)[0] == cli("forecast", run, "--at", 3)[0] == 0
    (run / "notes.txt").write_text("mine")
    (run / "kept").mkdir()
    (run / "kept" / "result.json").write_bytes((run / "result.json").read_bytes())
    mine = {"notes.txt", "kept/result.json"}

    assert cli("fit", "t.csv", *QUICK, "--compare", "population", "--overwrite")[0] == 0
    arms = {f"{arm}/{name}" for arm in ("arm-aux", "b") for name in ("result.json", "report.html")}
    assert files() == mine | arms | {"comparison.json", "report.html"}
    status, _, message = cli("forecast", run, "--at", 3)
    assert (status, "one arm" in message) == (2, True)

    (run / "b" / "notes.txt").write_text("mine too")
    assert cli("fit", "t.csv", *QUICK, "--overwrite")[0] == 0
    assert files() == mine | {"b/notes.txt", "result.json", "report.html"}
    assert not (run / "arm-aux").exists()


@pytest.fixture
def fit(cli, tmp_path, monkeypatch):
    """Fit a small advice study into `run`. With `stop`, Ctrl-C comes in the fit of that number."""
    monkeypatch.chdir(tmp_path)
    cli("simulate", "--shown", "--populations", 3, "--waves", 2, "--size", 20, "--out", "t.csv")
    monkeypatch.setattr(ot, "write_report", lambda result, path, **_: path.write_text("report"))

    def run(*options, stop=0, out="run"):
        fits = []

        def analyze(data, bootstrap, resample, **options):
            fits.append(ot.fit(data, **options))
            if len(fits) == stop:
                raise ot.Interrupted(fits[-1])
            return fits[-1]

        monkeypatch.setattr(ot, "analyze", analyze)
        return cli(
            "fit", "t.csv", "--person", "person", "--shown", "shown", "--starts", 1, "--out", out, *options
        )

    return run


def contents():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


ARMS = ("--compare", "population", "--edges", "0,11")


@pytest.mark.parametrize("stop", [0, 2])
def test_resuming_with_other_options_changes_nothing(fit, stop):
    assert fit(*ARMS, stop=stop)[0] == (130 if stop else 0)
    before = contents()
    for options in (["--resume"], [], [*ARMS[:3], "0,5,11", "--resume"]):
        assert (fit(*options)[0], contents() == before) == (2, True)


def test_a_stopped_overwrite_is_resumed_and_then_clears_only_the_earlier_run(fit):
    fit(*ARMS)
    shutil.copytree("run/simulated-1", "run/copy")
    options = (*ARMS[:3], "0,5,11", "--where", "population!=simulated 3")
    status, out, _ = fit(*options, "--overwrite", stop=1)
    assert (status, "without --overwrite, and with: --out run --resume" in out) == (130, True)
    assert (fit("--resume")[0], fit(*options, "--resume")[0]) == (2, 0)
    bins = {
        path.parent.name: len(ot.load_result(path).kernel.values) for path in Path("run").glob("*/*.json")
    }
    assert bins == {"simulated-1": 2, "simulated-2": 2, "copy": 1}
    assert not {path.name for path in contents()} & {".overwrite", "checkpoint.pt"}


def test_nothing_to_resume_is_said_and_a_file_name_is_refused_before_the_fit(fit):
    status, out, _ = fit("--resume")
    assert (status, "no run to resume" in out) == (0, True)
    status, _, error = fit(out="run.json", stop=1)
    assert (status, "must be a folder" in error, Path("run.json").exists()) == (2, True, False)


def test_what_windows_cannot_take_is_avoided(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("opinion_torch.studies.cli.running.ProcessPoolExecutor", pool := Mock())
        patch.setattr(sys, "platform", "win32")
        patch.setattr(sys, "stdout", Mock(encoding="cp1252"))
        with executor_for(64, None):
            texts = as_typed(["--out", "my runs\\a"]), printable("θ is 1 é")
    assert (pool.call_args.args[0], *texts) == (61, '--out "my runs\\a"', "theta is 1 é")


def test_arms_get_folders_that_windows_allows_and_that_differ_in_more_than_case():
    def names(*arms):
        return [folder.name for folder in arm_folders(Path(), list(arms))]

    assert names("CON", "com1", "a: b?", "..", "console") == ["arm-CON", "arm-com1", "a-b", "arm", "console"]
    assert names("Talk", "talk.") == ["1-Talk", "2-talk"]
