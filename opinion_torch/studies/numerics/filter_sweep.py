"""The compiled hidden Markov filter for the people of each group, with its tangent and its adjoint.

Rows are padded with zeros to whole blocks of lanes. An array that depends on the parameters has a first axis for
its value and, if there is one, its tangent. A group is filtered in stages: from the group's start, again from the
prior that this gives, and then at each later wave.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import intrinsic
from numpy import ndarray, uintp

from ...dynamics.fused.interface import add_block, clear, inner
from ...dynamics.fused.lanes import WIDTH, broadcast, fill, lanes, load, store, total

# The classical Runge–Kutta method: the weight of each slope, and how far along it the next one is taken.
WEIGHTS, NODES = (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0.5, 0.5, 1.0, 0.0)


@intrinsic
def _unless_negative(_: Any, test: Any, value: Any) -> Any:
    """Return `value`, with zero in the lanes in which `test` is negative."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = arguments[0].type([0.0] * WIDTH)
        return builder.select(builder.fcmp_ordered("<", arguments[0], zero), zero, arguments[1])

    return lanes(lanes, lanes), emit


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _zeros(count: int, orders: int, rows: int, width: int) -> ndarray:
    """An array of zeros that begins on a cache line, since a load that straddles two is slower."""
    size = count * orders * rows * width
    flat = np.zeros(size + 8)
    skip = -np.intp(flat.ctypes.data // 8) % 8
    return flat[skip : skip + size].reshape(count, orders, rows, width)


@inner
def _mix(out: ndarray, a: float, x: ndarray, b: float, y: ndarray) -> None:
    """Set out = a·x + b·y. An `x` or `y` of one row stands for all rows."""
    width = out.shape[1]
    down_x, down_y = width * (len(x) > 1), width * (len(y) > 1)
    for at in range(0, width, WIDTH):
        for row in range(len(out)):
            mixed = fill(a) * load(x, row * down_x + at) + fill(b) * load(y, row * down_y + at)
            store(out, row * width + at, mixed)


@inner
def _dot(x: ndarray, y: ndarray) -> float:
    sums = fill(0.0)
    for at in range(0, x.size, WIDTH):
        sums += load(x, at) * load(y, at)
    return total(sums)


@inner
def _product(out: ndarray, left: ndarray, down: int, across: int, right: ndarray, add: int) -> None:
    """Set `out` to left @ right, or add that to it. The entries of `left` have the strides `down` and `across`."""
    width = out.shape[1]
    for at in range(0, width, WIDTH):
        # Two rows share each load of `right`. An odd last row is done twice.
        for row in range(0, len(out), 2):
            below = min(row + 1, len(out) - 1)
            upper = lower = fill(0.0)
            if add:
                upper, lower = load(out, row * width + at), load(out, below * width + at)
            for k in range(len(right)):
                block = load(right, k * width + at)
                upper += broadcast(left, row * down + k * across) * block
                lower += broadcast(left, below * down + k * across) * block
            store(out, row * width + at, upper)
            store(out, below * width + at, lower)


@inner
def _transpose(out: ndarray, matrix: ndarray) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[uintp(i), uintp(j)] = matrix[uintp(j), uintp(i)]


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
    _mix(generator, 1.0, generator, redraws, rows[:1])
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
def _carry(states: ndarray, generators: ndarray, alone: ndarray, rates: tuple, slope: ndarray) -> None:
    """Take Runge–Kutta steps of length 1 from `states[0]`, and keep every state and generator on the way."""
    meetings, redraws, work = rates
    orders, width = len(alone), alone.shape[2]
    for at in range(len(generators)):
        stage, rows, generator = at % 4, states[at], generators[at]
        begin, end = states[at - stage], states[at - stage + 4]
        for order in range(orders):
            _mix(generator[order], 1.0, alone[order], 0.0, alone[order])
        for term in range(2 * orders - 1):  # the product rule
            p, q = term % 2, term // 2
            _meet(generator[p + q], meetings[p], redraws[p, 0, 0], rows[q], work)
        for term in range(2 * orders - 1):
            p, q = term % 2, term // 2
            _product(slope[p + q], rows[p], width, np.intp(1), generator[q], q)
        for order in range(orders):
            _mix(end[order], 1.0, end[order] if stage else begin[order], WEIGHTS[stage], slope[order])
            if stage < 3:
                _mix(states[at + 1, order], 1.0, begin[order], NODES[stage], slope[order])


@inner
def _carry_back(
    states: ndarray, generators: ndarray, rates: tuple, in_rates: tuple, seeds: ndarray, squares: ndarray
) -> None:
    """The adjoint of `_carry`. It takes `seeds[0]` back to the start, and adds that of `alone` to `squares[0]`."""
    meetings, redraws, work = rates
    seed, in_begin, in_slope, in_rows = seeds[0], seeds[1], seeds[2], seeds[3]
    in_alone, in_generator, transposed = squares[0], squares[1], squares[2]
    width, one = seed.shape[1], np.intp(1)
    for at in range(len(generators) - 1, -1, -1):
        stage, rows = at % 4, states[at, 0]
        _mix(in_slope, WEIGHTS[stage], seed, NODES[stage], in_rows)
        _transpose(transposed, generators[at, 0])
        _product(in_rows, in_slope, width, one, transposed, one - 1)
        _product(in_generator, rows, one, width, in_slope, one - 1)
        _mix(in_alone, 1.0, in_alone, 1.0, in_generator)
        in_rates[1][0, 0] += _meet_back(
            in_generator, meetings[0], redraws[0, 0, 0], rows, work, in_rates[0], in_rows
        )
        _mix(in_begin if stage else seed, 1.0, in_begin if stage < 3 else seed, 1.0, in_rows)


@inner
def _answer(out: ndarray, chances: ndarray, probs: ndarray, emission: ndarray, answers: ndarray) -> None:
    """Bayes' rule for each person. `chances` is (people, orders)."""
    width = out.shape[2]
    for person in range(len(answers)):
        row, seen = person * width, answers[person] * width
        for order in range(len(out)):
            sums = fill(0.0)
            for at in range(0, width, WIDTH):
                before = load(probs, row + at)
                joint = before * load(emission[order], seen + at)
                if order:
                    joint += load(probs[1], row + at) * load(emission, seen + at)
                joint = _unless_negative(before, joint)
                store(out[order], row + at, joint)
                sums += joint
            chances[person, order] = total(sums)
            for at in range(row, row + width, WIDTH):
                joint = load(out[order], at)
                if order:
                    joint = joint - fill(chances[person, 1]) * load(out, at)
                store(out[order], at, joint * fill(1 / chances[person, 0]))


@inner
def _answer_back(
    seed: ndarray,
    filtered: ndarray,
    chances: ndarray,
    probs: ndarray,
    emission: ndarray,
    in_emission: ndarray,
    answers: ndarray,
    scored: ndarray,
) -> None:
    """The adjoint of `_answer` and of the log loss. It turns the seed of `filtered` into that of `probs`."""
    width = seed.shape[1]
    for person in range(len(answers)):
        row, seen = person * width, answers[person] * width
        level = fill(scored[person] + _dot(seed[person : person + 1], filtered[person : person + 1]))
        for at in range(0, width, WIDTH):
            before = load(probs, row + at)
            in_joint = _unless_negative(before, (load(seed, row + at) - level) * fill(1 / chances[person, 0]))
            store(seed, row + at, in_joint * load(emission, seen + at))
            add_block(in_emission, seen + at, in_joint * before)


def sweep(
    first: int,
    last: int,
    stop: ndarray,
    batches: ndarray,
    people: tuple,
    slopes: ndarray,
    near: ndarray,
    parts: tuple,
    gradients: tuple,
    chances: ndarray,
) -> None:
    """Fill in the `chances` (stages, people, orders) for a range of batches of groups.

    `slopes` counts the Runge–Kutta slopes up to each wave, four to a step. Each batch adds to its own entry of the
    `gradients` of the summed log loss, unless those are empty.
    """
    bounds, answers, present, scored, own_form, others = people
    meetings, alone, redraws, resets, emission, start, spans = parts
    orders, cells, width = alone.shape
    stages, zero, one = len(chances), np.intp(0), np.intp(1)
    bands, line = _zeros(one, one, 2 * cells + 1, 2 * width)[0, 0], _zeros(one, one, 3 * one, width)[0, 0]
    rates = meetings, redraws, (near, bands, line)
    # For each stage: the group's share in each cell, the mean share so far, and the rates that need no others.
    shares, means = _zeros(stages, orders, one, width), _zeros(stages, orders, one, width)
    unmet, generators = _zeros(stages, orders, cells, width), _zeros(slopes[-1], orders, cells, width)
    squares, vectors = _zeros(one, 3 * one, cells, width)[0], _zeros(one, 4 * one, one, width)[0]
    scaled, ones = squares[:orders], vectors[3, 0]
    ones[0] = 1.0
    for batch in range(first, last):
        for group in range(batches[batch], batches[batch + 1]):
            if stop[0]:
                return
            low, high = bounds[group], bounds[group + 1]
            # A large group has more people than its transition matrix has rows, so that is carried in their place.
            large, rows = high - low > cells, 1 + min(high - low, cells)
            probs = _zeros(stages, orders, high - low, width)
            filtered = _zeros(stages, orders, high - low, width)
            states = _zeros(slopes[-1] + stages, orders, rows, width)
            seeds = _zeros(one, 4 * one, rows, width)[0]
            for stage in range(stages):
                wave, now = max(stage - 1, 0), probs[stage]
                if stage < 2:
                    part = stage * own_form[group]
                    for order in range(orders):
                        _mix(now[order], 1 - part, start[order, group : group + 1], part, shares[0, order])
                else:
                    begin, end = slopes[stage - 2], slopes[stage - 1]
                    path, before = states[begin + stage : end + stage + 1], filtered[stage - 1]
                    for order in range(orders):
                        mean, share = means[stage, order], shares[stage - 1, order]
                        _mix(mean, 1 - 1 / wave, means[stage - 1, order], 1 / wave, share)
                        _mix(unmet[stage, order], 1.0, alone[order], resets[0, 0, 0], mean)
                        step = spans[0, group, wave - 1] * 4 / (end - begin)
                        _mix(scaled[order], step, unmet[stage, order], 0.0, mean)
                        _mix(path[0, order, :1], step * others[wave - 1, group], share, 0.0, share)
                        carried = path[0, order, 1:]
                        _mix(carried, 0.0 if large else 1.0, before[order], 0.0, share)
                    for cell in range(cells * large):
                        path[0, 0, 1 + cell, cell] = 1.0
                    if orders > 1:
                        longer, lead = spans[1, group, wave - 1] * 4 / (end - begin), path[0, 1, :1]
                        _mix(scaled[1], 1.0, scaled[1], step * resets[1, 0, 0], means[stage, 0])
                        _mix(scaled[1], 1.0, scaled[1], longer, unmet[stage, 0])
                        _mix(lead, 1.0, lead, longer * others[wave - 1, group], shares[stage - 1, 0])
                    _carry(path, generators[begin:end], scaled, rates, seeds)
                    for term in range(2 * orders - 1):
                        p, q = term % 2, term // 2
                        if large:
                            _product(now[p + q], before[p], width, one, path[-1, q, 1:], q)
                        elif not q:
                            _mix(now[p], 1.0, path[-1, p, 1:], 0.0, shares[0, 0])
                _answer(filtered[stage], chances[stage, low:high], now, emission, answers[wave, low:high])
                for order in range(orders):
                    weights = present[wave, low:high]
                    _product(shares[stage, order], weights, zero, one, filtered[stage, order], zero)
            if not len(gradients[0]):
                continue

            in_meetings, in_alone, in_redraws, in_resets, in_emission, in_start, in_spans = gradients
            in_share, in_mean, in_rows = vectors[0], vectors[1], vectors[2]
            both = _zeros(one, 2 * one, high - low, width)
            seed, spare = both[0, 0], both[0, 1]
            clear(in_share)
            clear(in_mean)
            for stage in range(stages - 1, -1, -1):
                wave = max(stage - 1, 0)
                _product(seed, present[wave, low:high], one, zero, in_share, one)
                _answer_back(
                    seed,
                    filtered[stage, 0],
                    chances[stage, low:high],
                    probs[stage, 0],
                    emission[0],
                    in_emission[batch],
                    answers[wave, low:high],
                    scored[wave, low:high],
                )
                if stage < 2:
                    part, own = stage * own_form[group], in_start[batch, group : group + 1]
                    _product(in_rows, ones, zero, zero, seed, zero)
                    _mix(own, 1.0, own, 1 - part, in_rows)
                    _mix(in_share, part, in_rows, 0.0, in_rows)
                    clear(seed)
                    continue
                begin, end = slopes[stage - 2], slopes[stage - 1]
                path, lead, carried = states[begin + stage : end + stage + 1], seeds[0, :1], seeds[0, 1:]
                clear(lead)
                clear(squares[0])
                if large:
                    _product(carried, filtered[stage - 1, 0], one, width, seed, zero)
                    _transpose(squares[2], path[-1, 0, 1:])
                    _product(spare, seed, width, one, squares[2], zero)
                else:
                    _mix(carried, 1.0, seed, 0.0, seed)
                in_rates = in_meetings[batch], in_redraws[batch]
                _carry_back(path, generators[begin:end], rates, in_rates, seeds, squares)
                _mix(seed, 1.0, spare if large else carried, 0.0, lead)
                step, more = spans[0, group, wave - 1] * 4 / (end - begin), others[wave - 1, group]
                in_step = _dot(squares[0], unmet[stage, 0]) + more * _dot(lead, shares[stage - 1, 0])
                in_spans[batch, group, wave - 1] = in_step * 4 / (end - begin)
                _mix(in_alone[batch], 1.0, in_alone[batch], step, squares[0])
                _product(in_rows, ones, zero, zero, squares[0], zero)
                in_resets[batch, 0, 0] += step * _dot(in_rows, means[stage, 0])
                _mix(in_mean, 1.0, in_mean, step * resets[0, 0, 0] / wave, in_rows)
                _mix(in_share, 1.0, in_mean, step * more, lead)
