"""The compiled Runge–Kutta steps that carry people's chances from one wave to the next, with their adjoint.

An array that depends on the parameters has a first axis for its value and, if there is one, its tangent.
"""

import numpy as np
from numpy import ndarray, uintp

from ...dynamics.fused.interface import add_block, clear, inner
from ...dynamics.fused.lanes import WIDTH, broadcast, fill, load, store, total
from .matrices import mix, product, transpose

# The classical Runge–Kutta method: the weight of each slope, and how far along it the next one is taken.
WEIGHTS, NODES = (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0.5, 0.5, 1.0, 0.0)


@inner
def _meet(generator: ndarray, meetings: ndarray, redraws: float, rows: ndarray, work: tuple) -> None:
    """Add the rates of meeting and of copying people who are spread like the first of the `rows`.

    A meeting depends only on the distance, so the rates are summed along the diagonals of the generator, which are
    the rows of `bands`. Those, and the share in `line`, lie between zeros, so that they can be read at any shift.
    """
    (near, bands, line), (cells, width) = work, generator.shape
    reach, mass = near[-1] + 1, fill(0.0)
    clear(bands[cells - reach : cells + reach + 1])
    for at in range(0, width, WIDTH):
        store(line, width + at, load(rows, at))
        mass += load(rows, at)
    for at in range(0, width, WIDTH):
        leaving = fill(redraws * total(mass))
        for distance in range(1, cells):
            short, long = broadcast(meetings, distance), broadcast(meetings, width + distance)
            for side in (1, -1):
                others, band = load(line, width + at + side * distance), cells + side * near[distance]
                add_block(bands, 2 * band * width + at, short * others)
                add_block(bands, 2 * (band + side) * width + at, long * others)
                leaving += (short + long) * others
        add_block(bands, 2 * cells * width + at, fill(-1.0) * leaving)
    mix(generator, 1.0, generator, redraws, rows[:1])
    for hop in range(-reach, reach + 1):
        for i in range(max(0, -hop), min(cells, cells - hop)):
            generator[uintp(i), uintp(i + hop)] += bands[uintp(cells + hop), uintp(i)]


@inner
def _meet_back(
    seed: ndarray,
    meetings: ndarray,
    redraws: float,
    rows: ndarray,
    work: tuple,
    in_meetings: ndarray,
    in_rows: ndarray,
) -> float:
    """The adjoint of `_meet`. It returns the derivative in `redraws`, and adds the others to their arrays."""
    (near, bands, line), (cells, width) = work, seed.shape
    reach, trace, in_redraws = near[-1] + 1, 0.0, 0.0
    clear(bands[cells - reach : cells + reach + 1])
    for at in range(0, width, WIDTH):
        store(line, width + at, load(rows, at))
    for i in range(cells):
        stay = seed[i, i]
        trace += stay
        for j in range(max(0, i - reach), min(cells, i + reach + 1)):
            bands[uintp(cells + j - i), uintp(i)] = seed[uintp(i), uintp(j)] - stay
    for at in range(0, width, WIDTH):
        copying = fill(-trace)
        for i in range(cells):
            copying += load(seed, i * width + at)
        in_redraws += total(copying * load(rows, at))
        in_share = fill(redraws) * copying
        for distance in range(1, cells):
            short, long = broadcast(meetings, distance), broadcast(meetings, width + distance)
            in_short = in_long = fill(0.0)
            for side in (1, -1):
                others = load(line, width + at + side * distance)
                band = 2 * (cells + side * near[distance]) * width + at
                in_short += load(bands, band) * others
                in_long += load(bands, band + 2 * side * width) * others
                band -= side * distance
                in_share += short * load(bands, band) + long * load(bands, band + 2 * side * width)
            in_meetings[0, distance] += total(in_short)
            in_meetings[1, distance] += total(in_long)
        add_block(in_rows, at, in_share)
    return in_redraws


@inner
def carry(states: ndarray, generators: ndarray, alone: ndarray, rates: tuple, slope: ndarray) -> None:
    """Take Runge–Kutta steps of length 1 from `states[0]`, and keep every state and generator on the way."""
    meetings, redraws, work = rates
    orders, width = len(alone), alone.shape[2]
    for at in range(len(generators)):
        stage, rows, generator = at % 4, states[at], generators[at]
        begin, end = states[at - stage], states[at - stage + 4]
        for order in range(orders):
            mix(generator[order], 1.0, alone[order], 0.0, alone[order])
        for term in range(2 * orders - 1):  # the product rule
            p, q = term % 2, term // 2
            _meet(generator[p + q], meetings[p], redraws[p, 0, 0], rows[q], work)
        for term in range(2 * orders - 1):
            p, q = term % 2, term // 2
            product(slope[p + q], rows[p], width, np.intp(1), generator[q], q)
        for order in range(orders):
            mix(end[order], 1.0, end[order] if stage else begin[order], WEIGHTS[stage], slope[order])
            if stage < 3:
                mix(states[at + 1, order], 1.0, begin[order], NODES[stage], slope[order])


@inner
def carry_back(
    states: ndarray, generators: ndarray, rates: tuple, in_rates: tuple, seeds: ndarray, squares: ndarray
) -> None:
    """The adjoint of `carry`. It takes `seeds[0]` back to the start, and adds that of `alone` to `squares[0]`."""
    meetings, redraws, work = rates
    seed, in_begin, in_slope, in_rows = seeds[0], seeds[1], seeds[2], seeds[3]
    in_alone, in_generator, transposed = squares[0], squares[1], squares[2]
    width, one = seed.shape[1], np.intp(1)
    for at in range(len(generators) - 1, -1, -1):
        stage, rows = at % 4, states[at, 0]
        mix(in_slope, WEIGHTS[stage], seed, NODES[stage], in_rows)
        transpose(transposed, generators[at, 0])
        product(in_rows, in_slope, width, one, transposed, one - 1)
        product(in_generator, rows, one, width, in_slope, one - 1)
        mix(in_alone, 1.0, in_alone, 1.0, in_generator)
        in_rates[1][0, 0] += _meet_back(
            in_generator, meetings[0], redraws[0, 0, 0], rows, work, in_rates[0], in_rows
        )
        mix(in_begin if stage else seed, 1.0, in_begin if stage < 3 else seed, 1.0, in_rows)
