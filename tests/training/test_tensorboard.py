import json
import re
import subprocess
import sys
import time
import urllib.request

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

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


def test_tensorboard_serves_a_loop_s_events_on_loopback(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ot.TensorBoardLogger() as logger:
        logger.log(0, 0.25, TRUTH)
    command = [
        sys.executable,
        "-m",
        "tensorboard.main",
        "--logdir=runs",
        "--host=127.0.0.1",
        "--port=0",
        "--load_fast=false",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(
                found for line in server.stderr if (found := re.search(r"http://127\.0\.0\.1:\d+", line))
            )[0]
            opener, tags = urllib.request.build_opener(urllib.request.ProxyHandler({})), {}
            for _ in range(150):
                if tags := json.load(opener.open(f"{address}/data/plugin/scalars/tags", timeout=10)):
                    break
                time.sleep(0.2)
            assert "loss" in tags[logger.log_dir.name]
        finally:
            server.kill()


def test_a_function_is_no_truth_and_a_kernel_no_result():
    with pytest.raises(TypeError, match="truth must be a Kernel"):
        ot.TensorBoardLogger(truth=lambda r: r)
    with pytest.raises(TypeError, match="bare kernel"):
        ot.plot_kernel(ot.PowerLawKernel())
