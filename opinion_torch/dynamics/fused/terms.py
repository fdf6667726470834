"""The built-in terms, compiled. They are laid out as (orders, 4, length): the three bands, and then the source."""

from numpy import ndarray

from .interface import PAD, copy, inner, row_of
from .lanes import WIDTH, Lanes, load, store

SOURCE = 3


@inner
def take_terms(terms: ndarray, bands: ndarray, source: ndarray, population: int) -> None:
    cells = source.shape[2]
    for order in range(len(bands)):
        for band in range(3):
            copy(terms[order, band, PAD:], row_of(bands, order, population)[band * cells :], cells)
    for order in range(len(source)):
        copy(terms[order, SOURCE, PAD:], row_of(source, order, population), cells)


@inner
def _times_bands(bands: ndarray, f: ndarray, at: int) -> Lanes:
    hops = load(bands, at) * load(f, at - 1) + load(bands, 2 * len(f) + at) * load(f, at + 1)
    return hops + load(bands, len(f) + at) * load(f, at)


@inner
def add_terms(terms: ndarray, state: ndarray, out: ndarray) -> None:
    """Add A·f + b to the first row of `out`, and its tangents to the others."""
    length = state.shape[1]
    for order in range(len(terms)):
        for at in range(PAD, length - PAD, WIDTH):
            change = _times_bands(terms[order], state[0], at) + load(terms[order], SOURCE * length + at)
            store(out[order], at, load(out[order], at) + change)
    for row in range(1, len(state)):
        for at in range(PAD, length - PAD, WIDTH):
            store(out[row], at, load(out[row], at) + _times_bands(terms[0], state[row], at))


@inner
def add_terms_vjp(terms: ndarray, f: ndarray, g: ndarray, out: ndarray, gradient: ndarray) -> None:
    """Add Aᵀ·g to `out`, and the derivatives in the terms to `gradient` (4, length)."""
    length = len(f)
    for at in range(PAD, length - PAD, WIDTH):
        own = load(g, at)
        for band in range(3):
            store(gradient[band], at, load(gradient[band], at) + own * load(f, at + band - 1))
        store(gradient[SOURCE], at, load(gradient[SOURCE], at) + own)
        hops = load(terms, at + 1) * load(g, at + 1) + load(terms, 2 * length + at - 1) * load(g, at - 1)
        store(out, at, load(out, at) + hops + load(terms, length + at) * own)
