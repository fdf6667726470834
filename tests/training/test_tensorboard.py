import contextlib
import json
import math
import re
import subprocess
import sys
import time
import urllib.request
from urllib.parse import urlencode

import numpy as np
import pytest
import torch
from google.protobuf.json_format import MessageToDict
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard import SummaryWriter

import opinion_torch as ot

EDGES = [0, 0.7, 1.4, 2]
TRUTH = ot.PiecewiseConstantKernel(EDGES, [0.9, 0.4, 0.1])


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def test_a_fit_s_events_read_back(small, tmp_path):
    result = ot.fit(
        small(), ot.PiecewiseConstantKernel(EDGES), callbacks=[ot.TensorBoardLogger(tmp_path, TRUTH)]
    )
    log = events(tmp_path)
    assert set(log.Tags()["scalars"]) >= {"loss", "relative_error", "step_size", "gradient_norm"}
    assert [event.value for event in log.Scalars("loss")] == pytest.approx(result.losses, rel=1e-6)
    assert log.Scalars("relative_error")[-1].value < 1e-8 < log.Scalars("relative_error")[0].value
    assert log.Images("kernel")[-1].step == len(result.losses) - 1
    assert b"gauss-newton" in log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == ["stages"]


def test_each_stage_is_a_run_and_each_curve_has_one_unit(tmp_path):
    def write(stages, **options):
        with ot.TensorBoardLogger(tmp_path, TRUTH, **options) as logger:
            for step, (stage, loss) in enumerate(stages.items()):
                logger(
                    ot.Progress(step, stage, loss, 1.0, 1.0, ot.PiecewiseConstantKernel(EDGES, [3, 2, 1]), {})
                )

    def curve(run, tag):
        return [event.value for event in events(tmp_path / run).Scalars(tag)]

    write(
        {
            "start 1": 0.01,
            "start 2": 0.001,
            "weighing 1": 4,
            "weighing 2": 2,
            "weighing 1, at another noise": 1,
        }
    )
    assert curve("", "loss") == pytest.approx([0.01, 0.001, 4, 2, 1])
    assert [curve(f"stages/start {k}", "1 fit/log10 loss") for k in (1, 2)] == [[-2], [-3]]
    assert curve("stages/weighing", "1 fit/weighed loss") == [4, 2]
    assert curve("stages/weighing, at another noise", "2 kernel/bin 2: θ from 0.7 to 1.4") == [2]
    tags = events(tmp_path).Tags()["scalars"] + events(tmp_path / "stages/start 1").Tags()["scalars"]
    assert sorted(tags)[:2] == ["1 fit/log10 loss", "1 fit/log10 relative error"]
    write({"start 1": 0.1}, purge_step=0)
    assert (curve("stages/start 1", "1 fit/log10 loss"), list((tmp_path / "stages/start 2").iterdir())) == (
        [-1],
        [],
    )


def test_events_survive_an_exception_in_mid_fit(small, tmp_path):
    with pytest.raises(ZeroDivisionError):
        ot.fit(small(), "bins", callbacks=[ot.TensorBoardLogger(tmp_path), lambda now: 1 / (2 - now.step)])
    assert [event.step for event in events(tmp_path).Scalars("loss")] == [0, 1, 2]


@contextlib.contextmanager
def served(folder, fast):
    """Yield a function that asks a TensorBoard on loopback until `ready` holds of its answer."""
    options = [f"--logdir={folder}", "--host=127.0.0.1", "--port=0", f"--load_fast={fast}"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(route, ready, **query):
        answer = None
        for _ in range(150):
            with contextlib.suppress(urllib.error.HTTPError):
                answer = json.load(
                    opener.open(f"{address}/data/plugin/{route}?{urlencode(query)}", timeout=10)
                )
                if ready(answer):
                    return answer
            time.sleep(0.2)
        raise AssertionError(answer)

    command = [sys.executable, "-m", "tensorboard.main", *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(
                found for line in server.stderr if (found := re.search(r"http://127[\d.]+:\d+", line))
            )[0]
            yield ask
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """A folder with a resumed fit, a fit with Adam, and two loops with the same settings, one of them resumed."""
    folder, grid = tmp_path_factory.mktemp("sweep"), ot.Grid(-1, 1, 10)
    shares = grid.cdf(ot.ForwardSolver(TRUTH, grid)(grid.uniform(), [1, 2]), [-0.6, -0.2]).detach()
    data = ot.Observations.from_shares(shares, [1, 2], [-0.6, -0.2], initial=grid.uniform(), grid=grid)
    kernel = ot.PiecewiseConstantKernel(EDGES, [1.8, 0.8, 0.2])

    def fit(name, **options):
        with pytest.warns(ot.FitWarning):
            ot.fit(data, kernel, starts=1, callbacks=[ot.TensorBoardLogger(folder / name, TRUTH)], **options)

    def loop(name, steps, **options):
        hparams = {"optimizer": torch.optim.SGD(kernel.parameters(), lr=0.25)}
        with ot.TensorBoardLogger(folder / name, TRUTH, hparams=hparams, **options) as logger:
            for step in steps:
                logger.log(step, 1 / step, kernel)

    fit("adam", optimizer=lambda p: torch.optim.Adam(p, lr=0.03), max_iterations=2)
    loop("twin", [2])
    for steps, purge_step in ((range(1, 10), None), (range(5, 9), 5)):
        time.sleep(1)  # TensorBoard orders event files by the second.
        fit("fit", optimizer="spectral", max_iterations=3, checkpoint=folder / "checkpoint.pt")
        loop("loop", steps, purge_step=purge_step)
    return folder


@pytest.mark.parametrize("fast", ["auto", "false"])
def test_both_loaders_show_a_row_for_each_run_and_a_resumed_run_once(sweep, fast):
    with served(sweep, fast) as ask:
        for run, tag, steps in [
            ("loop", "loss", list(range(1, 9))),
            ("fit", "loss", [0, 1, 2]),
            ("fit/stages/start 1", "1 fit/log10 loss", [0, 1, 2]),
        ]:
            ask(
                "scalars/scalars",
                lambda got, steps=steps: [point[1] for point in got] == steps,
                run=run,
                tag=tag,
            )
        request = json.dumps({"allowedStatuses": ["STATUS_SUCCESS"], "sliceSize": 10})
        groups = ask("hparams/session_groups", lambda got: got.get("totalSize") == 4, request=request)
        columns = ask("hparams/experiment", bool, request="{}")["hparamInfos"]
    rows = {row["name"]: row for row in groups["sessionGroups"]}
    assert [
        (rows[name]["hparams"]["optimizer"], rows[name]["hparams"]["lr"]) for name in ("adam", "twin")
    ] == [
        ("Adam", 0.03),
        ("SGD", 0.25),
    ]
    assert {
        metric["name"]["tag"]: metric["value"] for metric in rows["loop"]["metricValues"]
    } == pytest.approx({"last_loss": 1 / 8, "relative_error": 1})
    assert [column["name"] for column in columns[:2]] == ["lr", "optimizer"]


def row(folder):
    content = events(folder).PluginTagToContent("hparams")["_hparams_/session_start_info"]
    return MessageToDict(HParamsPluginData.FromString(content))["sessionStartInfo"]["hparams"]


def test_settings_are_numbers_text_or_blank_and_a_new_start_replaces_them(tmp_path):
    given = {"width": np.int64(8), "rate": torch.tensor(0.5), "shape": (1, 2), "tied": True, "starts": None}
    with SummaryWriter(tmp_path):
        (foreign,) = tmp_path.iterdir()
    for hparams in ({"width": 4}, given):
        with ot.TensorBoardLogger(tmp_path, hparams=hparams, purge_step=0) as logger:
            logger.log(1, 1.0, TRUTH)
    wanted = {"width": 8, "rate": 0.5, "shape": "(1, 2)", "tied": "True", "kernel": "PiecewiseConstantKernel"}
    assert row(tmp_path) == wanted and foreign.exists()


def test_the_writer_shares_the_run_and_a_url_reaches_its_file_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = f"memory://{tmp_path.name}/run"
    with ot.TensorBoardLogger(url, purge_step=0) as logger:
        logger.writer.add_scalar("mine", 3.0, 0)
        logger(ot.Progress(0, "start 1", 0.1, 1.0, 1.0, TRUTH, {}))
    assert not list(tmp_path.iterdir())
    assert {"mine", "loss"} <= set(events(url).Tags()["scalars"])
    assert events(f"{url}/stages/start 1").Scalars("1 fit/log10 loss")[0].value == -1


def test_a_kernel_with_no_end_has_the_error_and_bins_of_its_integrals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ot.TensorBoardLogger(truth=ot.PowerLawKernel(1.0, scale=1), max_distance=3) as logger:
        logger.log(1, 0.25, ot.PowerLawKernel(0.0))
    log = events(logger.log_dir)
    # On (0, 3), (1 − 1/(1 + r))² integrates to 3.75 − 2 ln 4, and 1/(1 + r)² to 0.75.
    assert log.Scalars("relative_error")[0].value == pytest.approx(math.sqrt(5 - math.log(16) / 0.75), 1e-4)
    with ot.TensorBoardLogger(max_distance=3) as logger:
        logger.log(1, 0.25, ot.PowerLawKernel(1.0, scale=1))
    (point,) = events(logger.log_dir).Scalars("2 kernel/bin 2: θ from 0.5 to 1")
    assert point.value == pytest.approx(2 * math.log(2 / 1.5), 1e-4)


def test_a_function_is_neither_a_truth_nor_a_kernel_to_plot():
    with pytest.raises(TypeError, match="truth must be a Kernel"):
        ot.TensorBoardLogger(truth=lambda r: r)
    with pytest.raises(TypeError, match="must be a kernel"):
        ot.plot_kernel(lambda r: r)
