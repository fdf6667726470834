"""A run that is replaced leaves nothing behind that a command would use, and nothing of the user's goes with it."""

from pathlib import Path

import pandas as pd

from opinion_torch.studies.cli.folders import arm_folders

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


def test_arms_get_folders_that_windows_allows_and_that_differ_in_more_than_case():
    def names(*arms):
        return [folder.name for folder in arm_folders(Path(), list(arms))]

    assert names("CON", "com1", "a: b?", "..", "console") == ["arm-CON", "arm-com1", "a-b", "arm", "console"]
    assert names("Talk", "talk.") == ["1-Talk", "2-talk"]
