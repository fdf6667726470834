import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest

import opinion_torch as ot

START = ot.PiecewiseConstantKernel([0, 4, 11], [0.3, 0.3])


def numbers(data, executor, kernel=START):
    result = ot.fit(data, kernel, seed=3, response_noise=0, executor=executor)
    sure = ot.intervals(result, bootstrap=20, executor=executor)
    return [
        *result.losses,
        *sure.values,
        *sure.lower,
        *sure.upper,
        ot.validate(result, executor=executor).error,
    ]


@pytest.fixture(scope="module")
def serial(survey):
    data = survey([0.4, 0.4, 0.1, 0.1, 0.1], populations=1, waves=3, size=10_000)
    return data, pytest.approx(numbers(data, None), rel=1e-9, abs=1e-12)


def test_a_process_pool_gives_the_serial_result(serial):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert numbers(serial[0], pool) == serial[1]


def test_a_dask_cluster_gives_the_serial_result_though_it_loses_a_worker(serial, tmp_path, cli):
    distributed = pytest.importorskip("distributed")
    marker, parent = str(tmp_path / "killed"), os.getpid()

    class Fatal(ot.PiecewiseConstantKernel):
        """Kills the first worker that uses it, in the middle of a job."""

        def weights(self, grid):
            if os.getpid() != parent and not os.path.exists(marker):  # noqa: PTH110
                os.close(os.open(marker, os.O_CREAT))
                os._exit(1)
            return super().weights(grid)

    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(local_directory=tmp_path, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert numbers(serial[0], client, Fatal(START.edges, START.values)) == serial[1]
        assert (tmp_path / "killed").exists()

        cli("simulate", "--populations", 1, "--waves", 2, "--out", tmp_path / "t.csv")
        command = ["fit", tmp_path / "t.csv", "--cells", 22, "--edges", "0,11"]
        assert cli(*command, "--out", tmp_path / "a", "--scheduler", cluster.scheduler_address)[0] == 0
    assert cli(*command, "--out", tmp_path / "b")[0] == 0
    assert ot.load_result(tmp_path / "a").losses == pytest.approx(ot.load_result(tmp_path / "b").losses)
