"""Under tracers, at reduced precision and from a stored state, a solver is right or says why it cannot be."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import opinion_torch as ot

GRID, TIMES = ot.Grid(-1, 1, 64), torch.tensor([2.0])


def solver(**options):
    return ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 0.7, 2], [0.913, 0.377]), GRID, **options)


class Forecast(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.solver = solver(**options)

    def forward(self, f0):
        return GRID.cdf(self.solver(f0, [2.0]), [-0.31, 0.12])


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize(
    "trace",
    [
        lambda model, f0: torch.export.export(model, (f0,), strict=False),
        lambda model, f0: torch.jit.trace(model, f0),
        lambda model, f0: make_fx(model)(f0),
    ],
    ids=["export", "jit", "make_fx"],
)
def test_no_tracer_records_a_fixed_number_of_steps(trace, backend):
    with pytest.raises(ValueError, match="cannot be traced or exported"):
        trace(Forecast(backend=backend), GRID.uniform())


@pytest.fixture(params=["autocast", "medium"])
def rounding_products(request):
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium" if request.param == "medium" else before)
    with torch.autocast("cpu", enabled=request.param == "autocast"):
        yield
    torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_float32_keeps_its_precision_where_products_are_rounded(rounding_products, backend):
    def outputs(dtype):
        model = Forecast(backend=backend).to(dtype)
        shares = model(GRID.uniform(-0.9, 0.7).expand(16, -1))
        assert shares.dtype == dtype
        return shares.double(), torch.autograd.grad(shares.sum(), model.solver.kernel.values)[0].double()

    torch.testing.assert_close(outputs(torch.float32), outputs(torch.float64), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_refused(dtype):
    with pytest.raises(ValueError, match=r"Use \.float\(\) or \.double\(\)"):
        solver().to(dtype)(GRID.uniform(), [1])


@pytest.mark.parametrize(("saved", "fresh"), [(0.2, 0.5), (0.5, 0.2), ([0.2, 0.3], 0.5)])
def test_a_state_brings_its_fixed_compromise(saved, fresh):
    source, target = Forecast(compromise=saved), Forecast(compromise=fresh)
    target.load_state_dict({name: value.clone() for name, value in source.state_dict().items()})
    assert target(GRID.uniform()).equal(source(GRID.uniform()))


def test_a_state_brings_its_fixed_diffusion():
    source, target = (ot.AggregationSolver(ot.PowerLawKernel(), GRID, value) for value in (0.02, 0))
    target.load_state_dict(source.state_dict())
    assert target.diffusion == 0.02


def test_a_fixed_compromise_and_a_learned_one_do_not_pass_for_each_other():
    fixed, learned = solver(compromise=0.2), solver(compromise=torch.nn.Parameter(torch.tensor(0.3)))
    for source, target in ((fixed, learned), (learned, fixed)):
        with pytest.raises(RuntimeError, match="compromise"):
            target.load_state_dict(source.state_dict())
