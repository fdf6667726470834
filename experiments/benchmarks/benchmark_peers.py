"""The same loss in torchdiffeq and in JAX, each in several formulations, for benchmark.py.

A problem is (rates, masses, below, target): `rates` (bins, cells) maps θ to the rate 2·w_d of each distance,
and `below` (cells,) turns masses into the share under the threshold. All take 100 RK4 steps of 0.2.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint
from torchdiffeq import odeint

jax.config.update("jax_enable_x64", True)


def torchdiffeq_gradient(problem, form):
    """Its "rk4" is the 3/8 rule, so it differs from classical RK4 by their common order of error."""
    rates, masses, below, target = map(torch.from_numpy, problem)
    cells, half, times = masses.shape[1], masses.shape[1] // 2, 0.2 * torch.arange(101, dtype=torch.float64)
    apart = (torch.arange(cells)[:, None] - torch.arange(cells)).abs()

    def value_and_gradient(theta):
        theta = torch.tensor(theta, requires_grad=True)
        w = theta @ rates
        partners, even, odd = w[apart], 2 * w[0::2], w[1::2].contiguous()

        def windows(_, p):
            row = pad(p, (half - 1, half)).unfold(-1, 2 * half, 1)
            left = row[..., :half].flip(-1)
            between = (left * row[..., half:]) @ odd
            return (
                (left * row[..., half - 1 : -1]) @ even
                + between
                + pad(between[:, :-1], (1, 0))
                - p * (p @ partners)
            )

        def shifts(_, p):  # windows along the other axis, whose backward pass has fewer and longer rows
            rows = pad(p, (half - 1, half)).unfold(-1, cells, 1)
            left = rows[:, :half].flip(1)
            between = odd @ (left * rows[:, half:])
            return (
                even @ (left * rows[:, half - 1 : -1])
                + between
                + pad(between[:, :-1], (1, 0))
                - p * (p @ partners)
            )

        run = odeint({"windows": windows, "shifts": shifts}[form], masses, times, method="rk4")
        loss = 0.5 * (run @ below - target).square().mean()
        loss.backward()
        return loss.item(), theta.grad.numpy()

    return value_and_gradient


def torchdiffeq_partway_gradient(problem, form, compromise):
    """The same for 0 < μ < 1, and also in μ. The chances of landing are derived here anew, as a check."""
    rates, masses, below, target = map(torch.from_numpy, problem)
    cells, times = masses.shape[1], 0.2 * torch.arange(101, dtype=torch.float64)
    d = torch.arange(cells)
    apart = (d[:, None] - d).abs()

    def value_and_gradient(theta):
        theta = torch.tensor(theta, requires_grad=True)
        mu = torch.tensor(compromise, dtype=torch.float64, requires_grad=True)
        w, whole = theta @ rates, (mu * d).detach().floor().long()
        rest = mu * d - whole
        # The distribution function of (1 − μ)u + μv, for u and v uniform on (0, 1).
        spill = (rest**2 - (rest - mu).relu() ** 2 - (rest - 1 + mu).relu() ** 2) / (2 * mu * (1 - mu))
        partners, shifts = w[apart], torch.cat([whole, d - 1 - whole])
        weights = torch.stack(
            [torch.cat([w * (1 - spill), w * spill]), torch.cat([w * spill, w * (1 - spill)])]
        )
        lower, upper = cells - shifts, cells - shifts + d.repeat(2)
        landed = (d[:, None] + (d - d[:, None]).sign() * whole[apart]).flatten()
        beyond = (landed + (d - d[:, None]).sign().flatten()).clamp(0, cells - 1)
        stays, spills = (w * (1 - spill))[apart].flatten(), (w * spill)[apart].flatten()

        def rows(_, p):
            shifted = pad(p, (cells, cells)).unfold(-1, cells, 1)
            here, above = (
                weights @ (shifted.index_select(1, lower) * shifted.index_select(1, upper))
            ).unbind(1)
            return here + pad(above[:, :-1], (1, 0)) - p * (p @ partners)

        def scatter(_, p):
            pairs = (p[:, :, None] * p[:, None]).flatten(1)
            change = (-p * (p @ partners)).scatter_add(1, landed.expand_as(pairs), stays * pairs)
            return change.scatter_add(1, beyond.expand_as(pairs), spills * pairs)

        def slope(t, p):  # without this the graph at 400 cells takes several gigabytes
            chosen = {"rows": rows, "scatter": scatter}[form]
            return checkpoint(chosen, t, p, use_reentrant=False) if cells > 200 else chosen(t, p)

        loss = 0.5 * (odeint(slope, masses, times, method="rk4") @ below - target).square().mean()
        loss.backward()
        return loss.item(), np.r_[mu.grad, theta.grad]

    return value_and_gradient


def jax_residuals(problem, form):
    """Recomputing each right-hand side in the backward pass is about three times faster than storing it."""
    rates, masses, below, target = problem
    cells, half = masses.shape[1], masses.shape[1] // 2
    k, m = np.arange(cells), np.arange(half + 1)

    def residuals(theta):
        w = theta @ rates
        partners, even, odd = w[np.abs(k[:, None] - k)], 2 * w[0::2], w[1::2]

        def slope(p):
            if form == "gather":
                q = jnp.pad(p, ((0, 0), (half, half + 1)))
                left = q[:, half + k[:, None] - m[:-1]]
                on = (left * q[:, half + k[:, None] + m[:-1]]) @ even
                between = (left * q[:, half + k[:, None] + m[1:]]) @ odd
            else:
                q = jnp.pad(p.T, ((half, half + 1), (0, 0)))
                left, right = q[half + k - m[:-1, None]], q[half + k + m[:, None]]
                on = jnp.tensordot(even, left * right[:-1], 1).T
                between = jnp.tensordot(odd, left * right[1:], 1).T
            return on + between + jnp.pad(between[:, :-1], ((0, 0), (1, 0))) - p * (p @ partners)

        def step(p, _):
            f = jax.checkpoint(slope, prevent_cse=False)
            k1 = f(p)
            k2 = f(p + 0.1 * k1)
            k3 = f(p + 0.1 * k2)
            p = p + 0.2 / 6 * (k1 + 2 * k2 + 2 * k3 + f(p + 0.2 * k3))
            return p, p @ below

        return (jnp.vstack([masses @ below, jax.lax.scan(step, masses, length=100)[1]]) - target).ravel()

    return residuals


def jax_gradient(problem, form):
    residuals = jax_residuals(problem, form)
    compiled = jax.jit(jax.value_and_grad(lambda theta: 0.5 * jnp.mean(residuals(theta) ** 2)))
    return lambda theta: tuple(map(np.asarray, compiled(theta)))


def jax_model_and_jacobian(problem, form):
    model, jacobian = jax.jit(jax_residuals(problem, form)), jax.jit(jax.jacfwd(jax_residuals(problem, form)))
    return lambda theta: np.array(model(theta)), lambda theta: np.array(jacobian(theta))


PARTWAY_FORMS = ("rows", "scatter")
JAX_FORMS = ("gather", "populations last")
GRADIENTS = {"torchdiffeq": (torchdiffeq_gradient, ("windows", "shifts")), "JAX": (jax_gradient, JAX_FORMS)}
