"""The stencils for θ(r) and any compromise, as `halfway.py` has them for one half.

Of a pair in the cells i and i + d, the lower lands in i + shifts[d], or spills into the cell above. The upper
does the mirror image. `system` holds the rates of meeting and of spilling by distance, and df/dt is linear in it.
"""

import math

from numpy import ndarray, uintp

from .halfway import meeting_rate
from .interface import PAD, inlined, inner
from .lanes import WIDTH, Lanes, broadcast, fill, load, store, total


@inner
def landing(compromise: float, apart: int) -> tuple[int, float, float]:
    """Return the whole cells moved, the chance of one more as in `compromise.spill`, and its derivative in μ."""
    whole = math.ceil(compromise * apart) - 1
    rest, ramp = compromise * apart - whole, min(compromise, 1 - compromise)
    if ramp < rest <= 1 - ramp:
        excess = (rest - 0.5) / (1 - ramp)
        return whole, 0.5 + excess, (apart + (excess if compromise <= 0.5 else -excess)) / (1 - ramp)
    # On a ramp, the mass that is cut off is a triangle with this base.
    base, corner = rest if rest <= ramp else rest - 1, 2 * ramp * (1 - ramp)
    triangle = base * abs(base) / corner
    return whole, (rest > ramp) + triangle, (2 * abs(base) * apart - triangle * (2 - 4 * compromise)) / corner


@inlined
def _arrival(system: ndarray, shifts: ndarray, d: int, upper: int) -> tuple[int, Lanes, Lanes]:
    """Return how far above i one of a pair lands, and the rates of landing there and one cell higher."""
    rate, spill = broadcast(system, d), broadcast(system, system.shape[1] + d)
    shift = shifts[uintp(d)]  # unsigned, which spares numba's test for a negative index
    return (d - 1 - shift, spill, rate - spill) if upper else (shift, rate - spill, spill)


@inner
def rhs(
    system: ndarray,
    span: ndarray,
    shifts: ndarray,
    cells: int,
    f: ndarray,
    out: ndarray,
    loss: ndarray,
    spare: ndarray,
) -> None:
    """Compute df/dt, as `halfway.rhs` does."""
    near, far = span[0], span[1]
    for k in range(0, cells, WIDTH):
        at = PAD + k
        store(loss, at, meeting_rate(system[0], near, far, cells, f, k))
        here = above = fill(0.0)
        for upper in range(2):
            for d in range(near, far):
                shift, to_here, to_above = _arrival(system, shifts, d, upper)
                if shift >= k + WIDTH or k - shift + d >= cells:  # pairs further apart are off the axis too
                    break
                pairs = load(f, at - shift) * load(f, at - shift + d)
                here += to_here * pairs
                above += to_above * pairs
        store(out, at, here - load(loss, at) * load(f, at))
        store(spare, at, above)
    for at in range(PAD, PAD + cells, WIDTH):
        store(out, at, load(out, at) + load(spare, at - 1))


@inner
def vjp(
    system: ndarray,
    shifts: ndarray,
    cells: int,
    f: ndarray,
    g: ndarray,
    out: ndarray,
    gradient: ndarray,
    uppers: ndarray,
) -> None:
    """Compute the VJP, as `halfway.vjp` does. `uppers` sums the derivatives in the upper cell of each pair."""
    for at in range(PAD, PAD + cells + WIDTH, WIDTH):
        store(out, at, fill(0.0))
        store(uppers, at, fill(0.0))
    for d in range(2, len(shifts)):
        rate, spill, shift = broadcast(system, d), broadcast(system[1], d), shifts[d]
        in_rate = in_spill = fill(0.0)
        for at in range(PAD, PAD + cells - d, WIDTH):
            landed = load(g, at + shift) + load(g, at + d - shift)
            spilled = load(g, at + shift + 1) + load(g, at + d - shift - 1) - landed
            moved = landed - load(g, at) - load(g, at + d)
            lower, upper, adjoint = load(f, at), load(f, at + d), rate * moved + spill * spilled
            store(out, at, load(out, at) + adjoint * upper)
            store(uppers, at + d, load(uppers, at + d) + adjoint * lower)
            in_rate += lower * upper * moved
            in_spill += lower * upper * spilled
        gradient[0, d] += total(in_rate)
        gradient[1, d] += total(in_spill)
    store(uppers, PAD + cells, fill(0.0))  # partners beyond the last cell must not feed back into g
    for at in range(PAD, PAD + cells, WIDTH):
        store(out, at, load(out, at) + load(uppers, at))


@inner
def jvp(
    system: ndarray,
    span: ndarray,
    shifts: ndarray,
    cells: int,
    state: ndarray,
    out: ndarray,
    panel: ndarray,
) -> None:
    """Add the JVPs. The panel holds diagonals: its row WIDTH + j ties the cells from k to those from j."""
    row, near, far = state.shape[1], span[0], span[1]
    for k in range(0, cells, WIDTH):
        first, last = max(-WIDTH, k - far + 1), min(cells + 1, k + far)
        leaving = fill(0.0) - load(state, PAD + k)
        for j in range(first, last):
            store(panel, (WIDTH + j) * WIDTH, broadcast(system, abs(j - k)) * leaving)
        for upper in range(2):
            for d in range(near, far):
                shift, to_here, to_above = _arrival(system, shifts, d, upper)
                if shift >= k + WIDTH or k - shift + d > cells:
                    break
                _add_pairs(panel, state, k - shift, d, to_here)
                _add_pairs(panel, state, k - shift - 1, d, to_above)
        for tangent in range(1, len(state), 3):
            begin = tangent * row + PAD
            x, y, z = load(out, begin + k), load(out, begin + row + k), load(out, begin + 2 * row + k)
            for j in range(first, last):
                entry = load(panel, (WIDTH + j) * WIDTH)
                x += entry * load(state, begin + j)
                y += entry * load(state, begin + row + j)
                z += entry * load(state, begin + 2 * row + j)
            store(out, begin + k, x)
            store(out, begin + row + k, y)
            store(out, begin + 2 * row + k, z)


@inner
def _add_pairs(panel: ndarray, state: ndarray, i: int, d: int, rate: Lanes) -> None:
    """Add the derivatives of rate·f_i·f_(i+d) in both its factors."""
    lower, upper = (WIDTH + i) * WIDTH, (WIDTH + i + d) * WIDTH
    store(panel, lower, load(panel, lower) + rate * load(state, PAD + i + d))
    store(panel, upper, load(panel, upper) + rate * load(state, PAD + i))
