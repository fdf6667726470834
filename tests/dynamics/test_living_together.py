"""The solver beside the rest of a program: its memory, signals, threads, forks, compilers and devices."""

import os
import pickle
import signal
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import opinion_torch as ot
from opinion_torch._support.devices import choose_device
from opinion_torch.dynamics.fused import packing, runner, threads
from opinion_torch.dynamics.linearize import linearize
from opinion_torch.dynamics.offload import Offload
from opinion_torch.dynamics.stepping import plan_steps
from opinion_torch.training.losses import solver_within

GRID = ot.Grid(0, 1, 8)
F0 = torch.stack([GRID.uniform(), GRID.uniform(0.2, 0.9)])


class Fading(ot.Term):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(0.25))

    def forward(self, density, time, grid):
        return self.rate * torch.exp(-time) * (1 - density)


def solver(**options):
    return ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 0.4, 1], [0.9, 0.3]), GRID, **options)


def test_the_tape_goes_with_the_graph_and_not_with_the_loss(monkeypatch):
    made, aligned = [], packing.aligned
    monkeypatch.setattr(packing, "aligned", lambda *a, **k: made.extend(aligned(*a, **k)) or made[-1:])
    model = solver()
    loss = GRID.variance(model(F0, [1])).sum()
    tape = weakref.ref(made.pop())
    (first,) = torch.autograd.grad(loss, model.kernel.values, retain_graph=True)
    assert tape() is not None
    loss.backward()
    assert tape() is None
    assert model.kernel.values.grad.equal(first)


@pytest.fixture
def ctrl_c_raises():
    """A background job inherits SIGINT as ignored, and Python then installs no handler of its own."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_ends_a_long_sweep(monkeypatch, ctrl_c_raises):
    compiled, ended = runner._compiled, []
    pool = ThreadPoolExecutor(1)
    pool.submit(int).result()  # Ctrl-C while it starts its thread would leave that unknown to `shutdown`

    def interrupted(sweep):
        def call(*arguments):
            arguments[-1].fill(-1)
            signal.raise_signal(signal.SIGINT)
            compiled(sweep)(*arguments)
            ended.append(arguments[-1])

        return call

    monkeypatch.setattr(runner, "_compiled", interrupted)
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda count: pool)
    grid = ot.Grid(0, 1, 1000)
    with pytest.raises(KeyboardInterrupt), torch.no_grad():
        ot.ForwardSolver(ot.PowerLawKernel(), grid, max_step=1e-3)(grid.uniform(), [90])
    pool.shutdown()
    assert (ended[0] == -1).all()


def test_a_long_sweep_gives_what_a_short_one_does(monkeypatch):
    wanted = solver()(F0, [1])
    monkeypatch.setattr(runner, "LONG_WORK", 0)
    assert solver()(F0, [1]).equal(wanted)


@pytest.mark.skipif(sys.platform != "linux", reason="OpenMP is used only on Linux")
def test_a_forked_child_keeps_off_its_parent_s_openmp_threads():
    if not (child := os.fork()):
        os._exit(int(threads._openmp() is not None))
    assert os.waitpid(child, 0)[1] == 0


def test_threads_take_turns_in_forward_mode():
    def jacobian(_):
        return linearize(solver(backend="torch"), F0, [0.4], [0.3])[1]

    with ThreadPoolExecutor(3) as pool:
        assert all(found.equal(jacobian(0)) for found in pool.map(jacobian, range(3)))


def test_numba_still_compiles_a_function_without_a_module():
    assert numba.njit(eval("lambda x: x + 1", {}))(1) == 2


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_compiling_changes_neither_values_nor_gradients(backend):
    model = solver(backend=backend)
    outputs = [
        GRID.variance(each(F0, [0.3])).sum() for each in (torch.compile(model, backend="eager"), model)
    ]
    assert torch.equal(*outputs)
    assert torch.equal(*(torch.autograd.grad(output, model.kernel.values)[0] for output in outputs))


def test_private_names_of_torch_may_be_missing(monkeypatch):
    wanted = solver()(F0, [0.3])
    for name in ("_are_functorch_transforms_active", "_has_storage"):
        monkeypatch.delattr(torch._C, name)
    if hasattr(torch.func, "debug_unwrap"):  # the releases without this public name all have the private one
        monkeypatch.delattr(torch._C._functorch, "is_functorch_wrapped_tensor")
    with torch.no_grad():  # torch's own autograd functions use the first of them
        assert torch.allclose(solver()(F0, [0.3]), wanted, rtol=1e-12)


def test_openmp_may_be_missing(monkeypatch):
    monkeypatch.setattr(threads.ctypes, "CDLL", lambda name: object())
    assert threads._openmp() is None


def test_a_run_that_is_too_large_has_an_error_of_its_own():
    overflown = {"kernel.values": torch.tensor([1e3, 0.0]).exp()}
    for call in (
        lambda: torch.func.functional_call(solver(), overflown, (F0, [1])),
        lambda: solver()(F0, [1e9]),
        lambda: ot.simulate_agents(solver().kernel, [0, 0.1], [1e12]),
    ):
        with pytest.raises(ot.RunTooLargeError) as caught:
            call()
        assert isinstance(pickle.loads(pickle.dumps(caught.value)), ValueError)


def test_a_wrapped_solver_is_found():
    model = solver()
    assert solver_within(torch.nn.Sequential(model)) is model
    with pytest.raises(TypeError, match="holds 2"):
        solver_within(torch.nn.Sequential(model, solver()))


def test_a_default_device_takes_new_modules_and_leaves_old_ones_alone():
    model = solver(terms=[ot.Anchor(0.1, 0.3), ot.Resets(0.1, [1, 2, 3])])

    def outputs():
        density = model(F0, [0.3])
        polled = ot.simulate_survey(model, F0, [0, 1], [0.3, 0.6], size=10).keep_populations([1])
        return GRID.cdf(density, [0.3]), GRID.variance(density), polled.shares

    with torch.device("meta"):
        found, new = outputs(), solver(terms=[ot.Diffusion(0.1)])
    assert all(map(torch.equal, found, outputs()))
    assert {tensor.device.type for tensor in new.state_dict().values()} == {"meta"}


def test_terms_join_the_kernel_on_its_device():
    model = ot.ForwardSolver(
        ot.PowerLawKernel().to("meta"), GRID, terms=[ot.Resets(0.1, [1, 2, 3]), Fading()]
    )
    assert {tensor.device.type for tensor in model.state_dict().values()} == {"meta"}


@pytest.mark.parametrize("name", ["cuda:99", "meta", "nowhere"])
def test_an_absent_device_is_named_with_the_cure(name):
    with pytest.raises(ValueError, match=f"'{name}' cannot be used.*device='cpu'"):
        choose_device(name)


def test_an_offloaded_run_gives_the_same_values_and_derivatives():
    def outputs(device):
        model = solver(terms=[ot.Resets(0.1), Fading()], compromise=0.3)
        model._offloaded_to = device
        density = model(F0, [[0.1, 0.3], [0.2, 0.0]], start=[0, 1])
        gradients = torch.autograd.grad(density.square().sum(), list(model.parameters()))
        return density, *gradients, *linearize(model, F0, [0.3], [0.3], in_times=True)

    assert all(map(torch.allclose, outputs(torch.device("cpu")), outputs(None)))


def test_an_offloaded_run_is_sent_in_one_transfer():
    model, transfers = solver(terms=[ot.Resets(0.1), Fading()], compromise=0.3), []
    equation = model._equation(F0)
    schedule = plan_steps(model, equation, F0, [0.3])

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if (options or {}).get("device") == torch.device("meta"):
                transfers.append(function)
            return function(*arguments, **options or {})

    with Counting():
        sent, f0, *_ = Offload(torch.device("meta"))._send(equation, F0, schedule, [{"f0": F0[None]}])
    assert len(transfers) == 1
    assert all(
        part.is_meta
        for part in (f0, *sent.operator, sent.bands, sent.source, sent.own.start, *sent.own.state.values())
    )


def test_check_device_passes_sound_results_and_fails_others(cli, monkeypatch):
    from opinion_torch.dynamics import reference

    arguments = ("check-device", "cpu", "--cells", 10, "--populations", 2)
    monkeypatch.setattr("opinion_torch.studies.cli.check_device.TIMES", [0.2])
    status, printed, _ = cli(*arguments)
    assert (status, "results agree" in printed) == (0, True)
    rk4 = reference.rk4
    monkeypatch.setattr(reference, "rk4", lambda rhs, f, time, step: rk4(rhs, f, time, 1.0001 * step))
    status, printed, _ = cli(*arguments)
    assert (status, "Do not rely" in printed) == (1, True)
    assert cli("check-device", "cuda:99")[0] == 2
