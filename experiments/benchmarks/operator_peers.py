"""The runs of operators.py in torchdiffeq and in JAX.

A right-hand side is written once, for either array library. It takes the solver's table of rates as given, so the peers
are timed without the kernel's forward pass, and get only its short backward pass from torch.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torchdiffeq import odeint

import opinion_torch as ot

jax.config.update("jax_enable_x64", True)


def rk4(slope, f, step):
    k1 = slope(f)
    k2 = slope(f + step / 2 * k1)
    k3 = slope(f + step / 2 * k2)
    return f + step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(f + step * k3))


def jax_batches(rates, f0, steps):
    """One run for each row of `rates`, with the rows along the first axis or along the last."""
    cells, half = len(f0), len(f0) // 2
    k, m = np.arange(cells), np.arange(half)[:, None]

    def run(w):
        w = w.at[:2].set(0)
        partners = w[np.abs(k[:, None] - k)]

        def gathered(f):
            wide = jnp.pad(f, (half, half + 1))
            below = wide[half + k - m]
            between = w[1::2] @ (below * wide[half + k + m + 1])
            gain = 2 * w[::2] @ (below * wide[half + k + m]) + between + jnp.pad(between[:-1], (1, 0))
            return gain - f * (f @ partners)

        return jax.lax.scan(lambda f, _: (rk4(gathered, f, 0.2), None), f0, length=steps)[0][None]

    first, last = jax.jit(jax.vmap(run)), jax.jit(jax.vmap(run, in_axes=1))
    return [lambda: np.asarray(first(rates)), lambda: np.asarray(last(rates.T))]


def meetings(xp, operator, form):
    """Return a function from the rates to the right-hand side, which scatters each pair or gathers each cell's."""
    moves = operator.moves[0].flatten(1).numpy()
    cells, convert = len(moves), torch.as_tensor if xp is torch else jnp.asarray
    own = np.arange(cells)[:, None]
    whole = np.maximum(np.ceil(moves) - 1, -own)
    landing = np.r_[(own + whole).ravel(), (own + whole + 1).ravel()].astype(int)
    chance = np.r_[(1 - moves + whole).ravel(), (moves - whole).ravel()]
    counts, order = np.bincount(landing, minlength=cells), landing.argsort()
    filled = np.arange(counts.max()) < counts[:, None]
    entry = np.zeros(filled.shape, int)
    entry[filled] = order
    pair, weight = convert(entry % cells**2), convert(chance[entry] * filled)
    listener, speaker, landing, chance = pair // cells, pair % cells, convert(landing), convert(chance)

    def of(rates):
        flat, matrix = rates.reshape(-1), rates.reshape(cells, cells).T
        by_cell, by_pair = flat[pair] * weight, xp.concatenate([flat, flat]) * chance

        def slope(f):
            if form == "gather":
                return (f[:, listener] * f[:, speaker] * by_cell).sum(-1) - f * (f @ matrix)
            pairs, loss = (f[:, :, None] * f[:, None]).reshape(len(f), -1), -f * (f @ matrix)
            flows = xp.concatenate([pairs, pairs], 1) * by_pair
            return loss.index_add(1, landing, flows) if xp is torch else loss.at[:, landing].add(flows)

        return slope

    return of


def fluxes(xp, operator, form):
    """The same for aggregation with a constant diffusion, where the velocity comes from a matrix or from an FFT."""
    cells = operator.drift.shape[1] + 1
    reach = operator.pull.shape[1] // 2
    diffusion = operator.diffusion[0, 0].item()
    place = np.arange(cells - 1) - np.arange(cells)[:, None] + reach
    convert = torch.as_tensor if xp is torch else jnp.asarray
    inside, place = convert((place >= 0) & (place < 2 * reach)), convert(place.clip(0, 2 * reach - 1))

    def of(pull):
        matrix, spectrum = pull[0][place] * inside, xp.fft.rfft(pull[0], 512)

        def slope(f):
            if form == "matrix":
                velocity = f @ matrix
            else:
                velocity = xp.fft.irfft(xp.fft.rfft(f, 512) * spectrum, 512)[:, reach : reach + cells - 1]
            velocity = xp.where(abs(velocity) < 1e-5, 1e-5 + velocity - stopped(velocity), velocity)
            down = velocity / xp.expm1(velocity / diffusion)
            flux, end = (down + velocity) * f[:, :-1] - down * f[:, 1:], 0 * f[:, :1]
            return xp.concatenate([end, flux], 1) - xp.concatenate([flux, end], 1)

        return slope

    stopped = torch.Tensor.detach if xp is torch else jax.lax.stop_gradient
    return of


def gradients(solver, f0, step, steps):
    """Return the ways in which each peer computes the gradient that operators.py asks of this solver."""
    operator, f0 = solver._operator()[0], f0.reshape(len(f0), -1)
    aggregates = isinstance(solver, ot.AggregationSolver)
    build, forms = (fluxes, ("matrix", "FFT")) if aggregates else (meetings, ("scatter", "gather"))
    table, parameters = operator[0], list(solver.kernel.parameters())

    def in_parameters(gradient):
        return torch.cat(torch.autograd.grad(table, parameters, gradient, retain_graph=True))

    def by_torchdiffeq(of):
        leaf = table.detach().requires_grad_()
        slope, times = of(leaf), step * torch.arange(steps + 1, dtype=torch.float64)
        run = odeint(
            lambda _, f: slope(f), f0, times, method="rk4"
        )  # This is the 3/8 rule, of the same order.
        return in_parameters(torch.autograd.grad(run.square().sum(), leaf))

    def by_jax(of):
        def loss(table):
            slope = jax.checkpoint(of(table), prevent_cse=False)
            run = jax.lax.scan(lambda f, _: (rk4(slope, f, step),) * 2, f0.numpy(), length=steps)[1]
            return jnp.square(run).sum()

        compiled = jax.jit(jax.grad(loss))
        return lambda: in_parameters(torch.from_numpy(np.array(compiled(table.detach().numpy()))))

    return {
        "torchdiffeq": [partial(by_torchdiffeq, build(torch, operator, form)) for form in forms],
        "JAX": [by_jax(build(jnp, operator, form)) for form in forms],
    }
