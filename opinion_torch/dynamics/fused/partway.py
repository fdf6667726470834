"""These are the stencils for any compromise. Rows and `system` are as in `stencils.py`.

Of a pair in the cells i and i + d, the lower lands in i + shifts[d], or spills into the cell above. The upper
does the mirror image. The rate of spilling is a row of `system`, so df/dt is still linear in the system.
"""

from numba import njit
from numpy import ndarray, uintp

from .lanes import WIDTH, Lanes, fill, load, spread, store, total
from .stencils import PAD, SPILL, SPILL_GRADIENT, add_terms, inner, jvp_terms, meeting_rate, vjp_terms

inlined = njit(inline="always")  # a call would pass the vectors through memory


@inlined
def _arrival(system: ndarray, shifts: ndarray, d: int, upper: int) -> tuple[int, Lanes, Lanes]:
    """Return how far above i one of a pair lands, and the rates of landing there and one cell higher."""
    rate, spill = spread(system, PAD + d), spread(system, SPILL * system.shape[1] + PAD + d)
    shift = shifts[uintp(d)]  # unsigned, which spares numba's test for a negative index
    return (d - 1 - shift, spill, rate - spill) if upper else (shift, rate - spill, spill)


@inner
def rhs(
    system: ndarray,
    source: ndarray,
    span: ndarray,
    shifts: ndarray,
    cells: int,
    f: ndarray,
    out: ndarray,
    loss: ndarray,
    spare: ndarray,
) -> None:
    """Compute df/dt, as `stencils.rhs` does."""
    near, far = span[0], span[1]
    for k in range(0, cells, WIDTH):
        at = PAD + k
        store(loss, at, meeting_rate(system[0, PAD:], near, far, cells, f, k))
        here = above = fill(0.0)
        for upper in range(2):
            for d in range(near, far):
                shift, to_here, to_above = _arrival(system, shifts, d, upper)
                if shift >= k + WIDTH or k - shift + d >= cells:  # pairs further apart are off the axis too
                    break
                pairs = load(f, at - shift) * load(f, at - shift + d)
                here += to_here * pairs
                above += to_above * pairs
        store(out, at, add_terms(system, source, f, loss, at, here))
        store(spare, at, above)
    for at in range(PAD, PAD + cells, WIDTH):
        store(out, at, load(out, at) + load(spare, at - 1))


@inner
def vjp(problem: tuple, f: ndarray, g: ndarray, out: ndarray, gradient: ndarray, uppers: ndarray) -> None:
    """Compute the VJP, as `stencils.vjp` does. `uppers` gathers what is due to the upper cell of each pair."""
    system, _, shifts, _, reach, cells = problem
    for at in range(PAD, PAD + cells + WIDTH, WIDTH):
        store(out, at, fill(0.0))
        store(uppers, at, fill(0.0))
    for d in range(2, reach):
        rate, spill, shift = spread(system, PAD + d), spread(system[SPILL], PAD + d), shifts[d]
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
        gradient[0, PAD + d] += total(in_rate)
        gradient[SPILL_GRADIENT, PAD + d] += total(in_spill)
    store(uppers, PAD + cells, fill(0.0))  # partners beyond the last cell must not feed back into g
    for at in range(PAD, PAD + cells, WIDTH):
        store(out, at, load(out, at) + load(uppers, at) + vjp_terms(system, f, g, gradient, at))


@inner
def jvp(
    system: ndarray,
    span: ndarray,
    shifts: ndarray,
    cells: int,
    state: ndarray,
    loss: ndarray,
    out: ndarray,
    panel: ndarray,
) -> None:
    """Add the JVPs. The panel holds diagonals: its row WIDTH + j ties the cells from k to those from j."""
    row, near, far = state.shape[1], span[0], span[1]
    for k in range(0, cells, WIDTH):
        first, last = max(-WIDTH, k - far + 1), min(cells + 1, k + far)
        leaving = fill(0.0) - load(state, PAD + k)
        for j in range(first, last):
            store(panel, (WIDTH + j) * WIDTH, spread(system, PAD + abs(j - k)) * leaving)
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
        jvp_terms(system, state, loss, out, k)


@inner
def _add_pairs(panel: ndarray, state: ndarray, i: int, d: int, rate: Lanes) -> None:
    """Add the derivatives of rate·f_i·f_(i+d) in both its factors."""
    lower, upper = (WIDTH + i) * WIDTH, (WIDTH + i + d) * WIDTH
    store(panel, lower, load(panel, lower) + rate * load(state, PAD + i + d))
    store(panel, upper, load(panel, upper) + rate * load(state, PAD + i))
