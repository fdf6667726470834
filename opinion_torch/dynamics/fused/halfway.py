"""The right-hand side, its VJP and its JVP for θ(r) and meeting halfway, a block of cells at a time.

`rates` holds the pair rates by distance. `mirrored` holds rate(e), 2·rate(2e) and rate(2e + 1) for signed
distances e, with e = 0 in the middle of its rows.

Every loop keeps its sums in registers and writes each cell once. Unaligned loads are the bottleneck, so
the long loops visit every `STRIDE`th partner and slide their windows along.
"""

from numpy import ndarray

from .interface import PAD, inner
from .lanes import STRIDE, WIDTH, Lanes, broadcast, fill, load, slide_down, slide_up, store, store_in_turn


@inner
def meeting_rate(rates: ndarray, near: int, far: int, cells: int, f: ndarray, k: int) -> Lanes:
    """Return the rate at which each cell of the block at k meets others. Each turn takes two distances, for speed."""
    total, at = fill(0.0), PAD + k
    stop = min(far, k + WIDTH)
    for first in range(near, min(near + STRIDE, stop)):
        window = load(f, at - first)
        for d in range(first, stop, 2 * STRIDE):
            following = slide_down(window, f, at - d - STRIDE)
            total += broadcast(rates, d) * window + broadcast(rates, d + STRIDE) * following
            window = slide_down(following, f, at - d - 2 * STRIDE)
    stop = min(far, cells - k)
    for first in range(near, min(near + STRIDE, stop)):
        window = load(f, at + first)
        for d in range(first, stop, 2 * STRIDE):
            following = slide_up(window, f, at + d + STRIDE)
            total += broadcast(rates, d) * window + broadcast(rates, d + STRIDE) * following
            window = slide_up(following, f, at + d + 2 * STRIDE)
    return total


@inner
def rhs(
    rates: ndarray,
    span: ndarray,
    cells: int,
    f: ndarray,
    out: ndarray,
    loss: ndarray,
    spare: ndarray,
) -> None:
    """Set out = df/dt, given that only pairs with span[0] ≤ distance < span[1] meet. It keeps the rates in `loss`."""
    near, far = span[0], span[1]
    for k in range(0, cells, WIDTH):
        at = PAD + k
        store(loss, at, meeting_rate(rates, near, far, cells, f, k))
        even = odd = fill(0.0)
        above = load(f, at + near // 2)
        for m in range(near // 2, min((far + 1) // 2, k + WIDTH, cells - k)):
            below = load(f, at - m)
            even += below * above * broadcast(rates, 2 * m)
            above = load(f, at + m + 1)
            odd += below * above * broadcast(rates, 2 * m + 1)
        store(out, at, even + even + odd - load(loss, at) * load(f, at))
        store(spare, at, odd)
    for at in range(PAD, PAD + cells, WIDTH):  # pairs an odd distance apart feed two cells
        store(out, at, load(out, at) + load(spare, at - 1))


@inner
def vjp(
    mirrored: ndarray,
    far: int,
    reach: int,
    cells: int,
    f: ndarray,
    loss: ndarray,
    g: ndarray,
    out: ndarray,
    gradient: ndarray,
    midpoints: ndarray,
) -> None:
    """Set out = ∂(g·df/dt)/∂f, and add the derivatives in the rates to `gradient`."""
    middle, leaving = mirrored.shape[1] // 2, midpoints[2 * len(f) :]
    for k in range(0, cells, WIDTH):  # Entry i + j is the sum of g over where the pair (i, j) lands.
        own = load(g, PAD + k)
        store_in_turn(midpoints, 2 * k, own + own, own + load(g, PAD + k + 1))
        store(leaving, k, own * load(f, PAD + k))
    for k in range(0, cells, WIDTH):
        at, total = PAD + k, fill(0.0)
        start, stop = max(0, k - far + 1), min(cells, k + WIDTH + far - 1)
        for first in range(start, start + STRIDE):
            rate, landing = load(mirrored, middle + k - first), load(midpoints, k + first)
            for j in range(first, stop, STRIDE):
                total += rate * (broadcast(f, PAD + j) * landing - broadcast(leaving, j))
                rate = slide_down(rate, mirrored, middle + k - j - STRIDE)
                landing = slide_up(landing, midpoints, k + j + STRIDE)
        store(out, at, total - load(loss, at) * load(g, at))
    # The derivative in a rate does not vanish with the rate, so this loop runs over the kernel's whole reach.
    for d in range(0, reach, WIDTH):
        total = load(gradient, d)
        for first in range(STRIDE):
            partner, adjoint = load(f, PAD + first + d), load(g, PAD + first + d)
            for i in range(first, cells - d, STRIDE):
                total += (
                    partner
                    * broadcast(f, PAD + i)
                    * (load(midpoints, 2 * i + d) - broadcast(g, PAD + i) - adjoint)
                )
                partner = slide_up(partner, f, PAD + i + d + STRIDE)
                adjoint = slide_up(adjoint, g, PAD + i + d + STRIDE)
        store(gradient, d, total)


@inner
def jvp(
    mirrored: ndarray,
    far: int,
    cells: int,
    state: ndarray,
    out: ndarray,
    halves: ndarray,
    panel: ndarray,
) -> None:
    """Add ∂(df/dt)/∂f · state[1:] to out[1:] at f = state[0], except the diagonal of the loss term.

    The Jacobian is built one `panel` of rows at a time and shared by all tangents, which then cost
    one multiply-add per entry. Their number is a multiple of 3.
    """
    row, length = state.shape[1], mirrored.shape[1]
    f, middle = state[0, PAD:], length // 2
    for i in range(cells):  # split by parity, so that f[2k − j] is contiguous in k
        halves[i & 1, middle + (i >> 1)] = f[i]
    for k in range(0, cells, WIDTH):
        first, last = max(0, k - far + 1), min(cells, k + WIDTH + far - 1)
        own = load(f, k)
        for j in range(first, last):
            apart = middle + k - j
            same = (j & 1) * length + middle + k + (-j >> 1)
            other = (1 - (j & 1)) * length + middle + k + ((1 - j) >> 1)
            entry = load(mirrored, length + apart) * load(halves, same) - load(mirrored, apart) * own
            entry += load(mirrored, 2 * length + apart) * load(halves, other)
            store(panel, j * WIDTH, entry + load(mirrored, 2 * length + apart - 1) * load(halves, other - 1))
        for tangent in range(1, len(state), 3):
            a, b, c = state[tangent, PAD:], state[tangent + 1, PAD:], state[tangent + 2, PAD:]
            at = tangent * row + PAD + k
            x, y, z = load(out, at), load(out, at + row), load(out, at + 2 * row)
            for j in range(first, last):
                entry = load(panel, j * WIDTH)
                x += entry * broadcast(a, j)
                y += entry * broadcast(b, j)
                z += entry * broadcast(c, j)
            store(out, at, x)
            store(out, at + row, y)
            store(out, at + 2 * row, z)
