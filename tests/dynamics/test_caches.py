"""Schedules, bin weights and the matrices of `cdf` are kept between calls, and nobody may be able to tell."""

import gc
import math
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import opinion_torch as ot
from opinion_torch import grid as grids
from opinion_torch._support.tensors import FEW, extremes, largest
from opinion_torch.dynamics import schedule
from opinion_torch.dynamics.schedule import Schedule
from opinion_torch.kernels.piecewise import bin_weights


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


@contextmanager
def uncached():
    with mock.patch.object(grids, "CACHED_ENTRIES", -1), mock.patch.object(schedule, "CACHED_TIMES", -1):
        yield


class Case:
    """A case has a grid and times that no earlier one had, so its first call fills the caches."""

    made = 0

    def __init__(self, **options):
        Case.made += 1
        self.grid = ot.Grid(0, 1 + Case.made / 1000, 12)
        self.kernel = ot.PiecewiseConstantKernel([0, 0.4, 1], [0.9, 0.3])
        self.solver = ot.ForwardSolver(self.kernel, self.grid, **options)
        self.f0 = torch.stack([self.grid.uniform(), self.grid.uniform(0.2, 0.9)])
        self.times, self.thresholds = numbers(0.7, self.grid.high), numbers(0.3, 0.55)

    def shares(self):
        return self.grid.cdf(self.solver(self.f0, self.times), self.thresholds)

    def results(self):
        shares = self.shares()
        return torch.cat([shares.flatten(), *torch.autograd.grad(shares.square().sum(), self.kernel.values)])

    def check(self):
        found = self.results()
        with uncached():
            torch.testing.assert_close(found, self.results())
        return found


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("name", ["times", "thresholds", "edges"])
def test_a_write_that_torch_does_not_count_is_seen(name, backend):
    case = Case(backend=backend)
    before = case.check()
    getattr(case.kernel if name == "edges" else case, name).numpy()[1] += 0.13
    assert not torch.allclose(case.check(), before)


def test_the_same_values_may_come_in_another_shape_or_for_other_populations_or_steps():
    case = Case()
    case.check()
    case.times, case.thresholds = case.times[:, None], case.thresholds[:, None]
    assert len(case.check()) == 2 + 2
    case.times, case.thresholds, case.f0 = case.times[:, 0], case.thresholds[:, 0], case.f0[[0, 1, 1]]
    assert len(case.check()) == 12 + 2
    case.solver.max_step = 0.03
    case.check()


def test_a_change_of_dtype_or_device_is_seen():
    case = Case()
    case.kernel.edges[1], case.thresholds = 0.5, numbers(0.25, 0.5)  # These are the same in either dtype.
    case.check()
    case.solver.float()
    assert case.check().dtype == torch.float32
    case.solver.to("meta")
    assert case.shares().is_meta


@pytest.mark.parametrize("name, words", [("times", "finite"), ("thresholds", "NaN"), ("f0", "nonnegative")])
def test_an_input_that_was_spoiled_in_place_is_refused(name, words):
    case = Case()
    case.check()
    getattr(case, name).data[1] = math.nan
    with pytest.raises(ValueError, match=words):
        case.shares()


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, lambda: torch.device("meta")])
def test_a_first_call_in_another_mode_leaves_later_gradients_right(mode):
    case = Case()
    with mode():
        shares = case.shares()
    torch.testing.assert_close(case.check()[:8], shares.flatten())


@pytest.mark.parametrize("warm", [False, True])
def test_every_kind_of_derivative_reaches_thresholds_edges_and_times(warm):
    case = Case()
    point = torch.stack([case.thresholds[0], case.kernel.edges[1], case.times[0]])

    def share(point):
        edges = torch.cat([numbers(0), point[1:2], numbers(1)])
        times = torch.cat([point[2:], case.times[1:]])
        density = torch.func.functional_call(case.solver, {"kernel.edges": edges}, (case.f0, times))
        return case.grid.cdf(density, point[:1]).sum()

    with uncached():
        wanted = torch.autograd.functional.jacobian(share, point)
    if warm:
        share(point)
    assert wanted.all()
    torch.testing.assert_close(torch.func.grad(share)(point), wanted)
    torch.testing.assert_close(torch.autograd.functional.jacobian(share, point), wanted)
    with forward_ad.dual_level():
        dual = share(forward_ad.make_dual(point, torch.ones_like(point)))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, wanted.sum())
    case.check()


def test_a_first_call_under_vmap_leaves_nothing_of_it_behind():
    case = Case()
    batch = torch.stack([case.thresholds, case.thresholds + 0.1])
    found = torch.func.vmap(lambda each: case.grid.cdf(case.f0, each))(batch)
    torch.testing.assert_close(found, torch.stack([case.grid.cdf(case.f0, each) for each in batch]))
    found = torch.func.vmap(lambda each: case.grid.cdf(each, [0.4]))(case.f0)
    torch.testing.assert_close(found, case.grid.cdf(case.f0, [0.4]))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
@pytest.mark.parametrize("how", ["trace", "compile"])
def test_a_traced_cdf_still_follows_its_thresholds(how):
    case = Case()

    def cdf(thresholds):
        return case.grid.cdf(case.f0, thresholds)

    traced = torch.jit.trace(cdf, case.thresholds) if how == "trace" else torch.compile(cdf, backend="eager")
    for thresholds in (case.thresholds, case.thresholds + 0.1):
        torch.testing.assert_close(traced(thresholds), cdf(thresholds))


def test_threads_that_fill_and_empty_the_caches_get_their_own_results():
    cases = [Case() for _ in range(20)] * 3
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(Case.results, cases))
    with uncached():
        torch.testing.assert_close(found, [case.results() for case in cases])


@pytest.mark.parametrize("learned", [False, True])
def test_no_input_and_no_graph_is_held(learned):
    case = Case()
    inputs = [tensor.requires_grad_(learned) for tensor in (case.times, case.thresholds, case.kernel.edges)]
    with torch.no_grad():
        case.shares()
        assert not bin_weights(case.kernel.edges, case.grid).requires_grad
    case.results()
    held = list(map(weakref.ref, inputs))
    del case, inputs
    gc.collect()
    assert [each() for each in held] == [None] * 3


@pytest.mark.parametrize(
    "build, too_many",
    [
        (lambda points: bin_weights(points, ot.Grid(0, 1, 64)), grids.CACHED_ENTRIES // 64 + 1),
        (lambda points: Schedule.of(points[None], 0.2).remainder, schedule.CACHED_TIMES + 1),
    ],
)
def test_only_a_few_small_results_are_kept(build, too_many):
    first = weakref.ref(build(np.linspace(0, 1, 3)))
    assert build(np.linspace(0, 1, 3)) is first()
    for end in range(2, 40):
        build(np.linspace(0, end, 3))
    assert first() is None
    large = weakref.ref(build(np.linspace(0, 1, too_many)))
    assert large() is None


def test_checked_inputs_can_still_be_resized():
    case = Case(backend="torch")
    case.results()
    assert [len(tensor.resize_(99)) for tensor in (case.f0, case.thresholds, case.kernel.edges)] == [99] * 3


@pytest.mark.parametrize("count", [3, FEW + 1])
def test_few_and_many_numbers_are_checked_alike(count):
    values = torch.arange(count, dtype=torch.float64)[:, None] - 1
    assert (*extremes(values), largest(values)) == (-1, count - 2, count - 2)
    values[1] = math.nan
    assert np.isnan([*extremes(values), largest(values)]).all()
