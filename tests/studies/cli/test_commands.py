import functools
import io
import json
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import opinion_torch as ot
from opinion_torch.studies.cli.running import executor_for

PROGRAM = [sys.executable, "-c", "from opinion_torch.studies.cli.main import main; main()"]


@pytest.fixture
def table(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("simulate", "--populations", 2, "--waves", 3, "--size", 20_000, "--out", "polls.csv")[0] == 0
    return "polls.csv"


def test_simulate_fit_forecast(cli, table, tmp_path):
    status, out, _ = cli("fit", table)
    (folder,) = (tmp_path / "runs").iterdir()
    result = json.loads((folder / "result.json").read_text())
    assert (status, result["converged"], result["provenance"]["command"]) == (
        0,
        True,
        "opinion-torch fit polls.csv",
    )
    assert result["kernel"]["values"] == pytest.approx([0.5, 0.3, 0.1, 0, 0], abs=0.1)
    assert "2 populations" in out
    assert "as they would by interaction" in out
    assert {path.name.split(".")[0] for path in folder.iterdir()} == {"events", "report", "result", "stages"}

    assert cli("forecast", folder, "--at", 3, 4.5)[0] == 0
    assert pd.read_csv(folder / "forecast.csv").groupby(
        ["population", "time"]
    ).share.sum().tolist() == pytest.approx([1] * 4)
    assert (folder / "forecast.png").read_bytes().startswith(b"\x89PNG")
    for again, words in (([], "already holds a run"), (["--resume"], "is finished")):
        status, _, error = cli("fit", table, "--out", folder, *again)
        assert (status, words in error) == (2, True)


@pytest.mark.parametrize(
    "options",
    [
        ["--kernel", "bound", "--terms", "drift"],
        ["--kernel", "power"],
        ["--kernel", "neural"],
        ["--edges", "0,3,11", "--penalty", "tv", "--strength", 0.01],
    ],
)
def test_model_options(cli, options, tmp_path):
    cli("simulate", "--populations", 2, "--waves", 2, "--size", 50_000, "--out", tmp_path / "t.csv")
    assert (
        cli("fit", tmp_path / "t.csv", "--out", tmp_path, "--cells", 33, "--response-noise", 0, *options)[0]
        == 0
    )
    kernel = json.loads((tmp_path / "result.json").read_text())["kernel"]
    assert kernel["kind"] == (options[1] if options[0] == "--kernel" else "bins")
    assert kernel["p_value"] < 0.01 < max(kernel["values"])


def test_a_yes_no_poll_needs_initial(cli, tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("time,threshold,share,size\n0,3,0.3,900\n1,3,0.25,900\n2,3,0.2,900\n3,3,0.17,900\n")
    status, _, error = cli("fit", path, "--scale", 0, 10, "--out", tmp_path / "a")
    assert (status, "--initial" in error, (tmp_path / "a").exists()) == (2, True, False)
    assert (
        cli(
            "fit", path, "--scale", 0, 10, "--initial", "uniform", "--edges", "0,10", "--out", tmp_path / "a"
        )[0]
        == 0
    )
    assert ot.load_result(tmp_path / "a").kernel.values.item() > 0.05


@pytest.mark.parametrize(("option", "panel"), [([], True), (["--no-panel"], False)])
def test_a_column_for_each_wave_is_a_panel_unless_told_otherwise(cli, tmp_path, option, panel):
    pairs = [(1, 2), (2, 2), (3, 3), (4, 4), (5, 4), (1, 1), (5, 5)] * 30
    pd.DataFrame(pairs, columns=["a", "b"]).to_csv(tmp_path / "t.csv", index=False)
    status, out, _ = cli(
        "fit",
        tmp_path / "t.csv",
        "--waves",
        "a,b",
        "--out",
        tmp_path,
        "--cells",
        15,
        "--no-links",
        "--response-noise",
        0,
        *option,
    )
    assert (status, ot.load_result(tmp_path).data.panel, "are taken to answer every" in out) == (
        0,
        panel,
        panel,
    )


def test_simulated_agents_are_polled(cli):
    counts = pd.read_csv(io.StringIO(cli("simulate", "--agents", 400, "--populations", 1)[1]))
    assert counts.groupby("time")["count"].sum().tolist() == [400] * 6
    spread = counts.assign(square=(counts.answer - 5) ** 2 * counts["count"]).groupby("time").square.sum()
    assert spread[5] < 0.9 * spread[0]


def test_design(cli, table):
    status, out, _ = cli(
        "design",
        "--times",
        "1:3:1",
        "--max-thresholds",
        3,
        "--max-waves",
        2,
        "--initial",
        table,
        "--max-populations",
        1,
    )
    lines = dict(line.split(": ") for line in out.splitlines())
    assert (status, lines["Thresholds"].count(","), lines["Times"].count(","), lines["Populations"][:9]) == (
        0,
        2,
        1,
        "simulated",
    )
    assert "unbounded" in cli("design", "--thresholds", 5)[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "nowhere.csv"], "nowhere.csv"),
        (["fit", "polls.csv", "--kernel", "spline"], "bins, bound, power, neural"),
        (["fit", "polls.csv", "--edges", "0,a"], "--edges"),
        (["fit", "polls.csv", "--edges", "0,2", "--kernel", "bound"], "bins kernel"),
        (["fit", "polls.csv", "--terms", "noise"], "resets, diffusion, drift"),
        (["fit", "polls.csv", "--optimizer", "sgd"], "gauss-newton"),
        (["fit", "polls.csv", "--bootstrap", 3], "at least 20"),
        (["fit", "polls.csv", "--cells", 100_000], "over the limit"),
        (["fit", "polls.csv", "--resume"], "--out"),
        (["forecast", ".", "--at", 9], "no saved run"),
        (["simulate", "--out", "polls.csv"], "--overwrite"),
        (["simulate", "--values", "1,2"], "one rate per bin"),
        (["design", "--population", "1,2,3"], "two ends"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_leaves_no_run(cli, table, tmp_path, arguments, words):
    status, _, error = cli(*arguments)
    assert (status, error.count("\n"), words in error) == (2, 1, True)
    assert not list(tmp_path.glob("runs/*"))


def test_a_dead_worker_gets_a_plain_message():
    with pytest.raises(OSError, match="worker process died"), executor_for(2, None) as pool:
        pool.submit(os._exit, 1).result()


def test_help_does_not_import_torch():
    code = "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules)); " + PROGRAM[-1]
    done = subprocess.run(
        [sys.executable, "-c", code, "fit", "--help"], capture_output=True, text=True, check=True
    )
    assert "--kernel" in done.stdout
    assert done.stdout.split()[-1] == "False"


def test_ctrl_c_keeps_the_best_and_a_killed_fit_resumes_to_the_same_end(cli, table, tmp_path):
    search = ["--optimizer", "adam", "--max-iterations", "40", "--starts", "1"]
    command = ["fit", table, *search, "--cells", "22", "--response-noise", "0"]
    folder = tmp_path / "stopped"

    # A shell starts background jobs with Ctrl-C ignored, and their children inherit that.
    heed_ctrl_c = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)

    def stop_with(number, *more):
        """Stop the command once it has begun to write events."""
        before = set(folder.glob("events*"))
        with subprocess.Popen(
            [*PROGRAM, *command, "--out", folder, *more], stdout=subprocess.DEVNULL, preexec_fn=heed_ctrl_c
        ) as process:
            while set(folder.glob("events*")) == before and process.poll() is None:
                time.sleep(0.02)
            time.sleep(0.3)
            process.send_signal(number)
        return process.returncode

    assert stop_with(signal.SIGINT) == 130
    assert "interrupted" in ot.load_result(folder).warnings[-1]
    assert stop_with(signal.SIGKILL, "--resume") == -signal.SIGKILL
    # TensorBoard orders event files by the second, and a new process would take longer than that
    time.sleep(1)
    assert cli(*command, "--out", folder, "--resume")[0] == cli(*command, "--out", "straight")[0] == 0
    resumed, straight = ot.load_result(folder), ot.load_result("straight")
    assert (resumed.losses, resumed.intervals, resumed.check) == (
        straight.losses,
        straight.intervals,
        straight.check,
    )
    steps = [event.step for event in EventAccumulator(str(folder)).Reload().Scalars("loss")]
    assert steps == list(range(len(straight.losses)))
