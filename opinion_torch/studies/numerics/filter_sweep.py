"""The compiled hidden Markov filter for the people of each group, with its tangent and its adjoint.

Rows are padded with zeros to whole blocks of lanes. An array that depends on the parameters has a first axis for
its value and, if there is one, its tangent. A group is filtered in stages: from the group's start, again from the
prior that this gives, and then at each later wave.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy import ndarray

from ...dynamics.fused.interface import add_block, clear, inner
from ...dynamics.fused.lanes import WIDTH, fill, lanes, load, store, total
from .carrying import carry, carry_back
from .matrices import dot, mix, product, transpose, zeros


@intrinsic
def _unless_negative(_: Any, test: Any, value: Any) -> Any:
    """Return `value`, with zero in the lanes in which `test` is negative."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = arguments[0].type([0.0] * WIDTH)
        return builder.select(builder.fcmp_ordered("<", arguments[0], zero), zero, arguments[1])

    return lanes(lanes, lanes), emit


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
        level = fill(scored[person] + dot(seed[person : person + 1], filtered[person : person + 1]))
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
    bands, line = zeros(one, one, 2 * cells + 1, 2 * width)[0, 0], zeros(one, one, 3 * one, width)[0, 0]
    rates = meetings, redraws, (near, bands, line)
    # For each stage: the group's share in each cell, the mean share so far, and the rates that need no others.
    shares, means = zeros(stages, orders, one, width), zeros(stages, orders, one, width)
    unmet, generators = zeros(stages, orders, cells, width), zeros(slopes[-1], orders, cells, width)
    squares, vectors = zeros(one, 3 * one, cells, width)[0], zeros(one, 4 * one, one, width)[0]
    scaled, ones = squares[:orders], vectors[3, 0]
    ones[0] = 1.0
    for batch in range(first, last):
        for group in range(batches[batch], batches[batch + 1]):
            if stop[0]:
                return
            low, high = bounds[group], bounds[group + 1]
            # A large group has more people than its transition matrix has rows, so that is carried in their place.
            large, rows = high - low > cells, 1 + min(high - low, cells)
            probs = zeros(stages, orders, high - low, width)
            filtered = zeros(stages, orders, high - low, width)
            states = zeros(slopes[-1] + stages, orders, rows, width)
            seeds = zeros(one, 4 * one, rows, width)[0]
            for stage in range(stages):
                wave, now = max(stage - 1, 0), probs[stage]
                if stage < 2:
                    part = stage * own_form[group]
                    for order in range(orders):
                        mix(now[order], 1 - part, start[order, group : group + 1], part, shares[0, order])
                else:
                    begin, end = slopes[stage - 2], slopes[stage - 1]
                    path, before = states[begin + stage : end + stage + 1], filtered[stage - 1]
                    for order in range(orders):
                        mean, share = means[stage, order], shares[stage - 1, order]
                        mix(mean, 1 - 1 / wave, means[stage - 1, order], 1 / wave, share)
                        mix(unmet[stage, order], 1.0, alone[order], resets[0, 0, 0], mean)
                        step = spans[0, group, wave - 1] * 4 / (end - begin)
                        mix(scaled[order], step, unmet[stage, order], 0.0, mean)
                        mix(path[0, order, :1], step * others[wave - 1, group], share, 0.0, share)
                        carried = path[0, order, 1:]
                        mix(carried, 0.0 if large else 1.0, before[order], 0.0, share)
                    for cell in range(cells * large):
                        path[0, 0, 1 + cell, cell] = 1.0
                    if orders > 1:
                        longer, lead = spans[1, group, wave - 1] * 4 / (end - begin), path[0, 1, :1]
                        mix(scaled[1], 1.0, scaled[1], step * resets[1, 0, 0], means[stage, 0])
                        mix(scaled[1], 1.0, scaled[1], longer, unmet[stage, 0])
                        mix(lead, 1.0, lead, longer * others[wave - 1, group], shares[stage - 1, 0])
                    carry(path, generators[begin:end], scaled, rates, seeds)
                    for term in range(2 * orders - 1):
                        p, q = term % 2, term // 2
                        if large:
                            product(now[p + q], before[p], width, one, path[-1, q, 1:], q)
                        elif not q:
                            mix(now[p], 1.0, path[-1, p, 1:], 0.0, shares[0, 0])
                _answer(filtered[stage], chances[stage, low:high], now, emission, answers[wave, low:high])
                for order in range(orders):
                    weights = present[wave, low:high]
                    product(shares[stage, order], weights, zero, one, filtered[stage, order], zero)
            if not len(gradients[0]):
                continue

            in_meetings, in_alone, in_redraws, in_resets, in_emission, in_start, in_spans = gradients
            in_share, in_mean, in_rows = vectors[0], vectors[1], vectors[2]
            both = zeros(one, 2 * one, high - low, width)
            seed, spare = both[0, 0], both[0, 1]
            clear(in_share)
            clear(in_mean)
            for stage in range(stages - 1, -1, -1):
                wave = max(stage - 1, 0)
                product(seed, present[wave, low:high], one, zero, in_share, one)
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
                    product(in_rows, ones, zero, zero, seed, zero)
                    mix(own, 1.0, own, 1 - part, in_rows)
                    mix(in_share, part, in_rows, 0.0, in_rows)
                    clear(seed)
                    continue
                begin, end = slopes[stage - 2], slopes[stage - 1]
                path, lead, carried = states[begin + stage : end + stage + 1], seeds[0, :1], seeds[0, 1:]
                clear(lead)
                clear(squares[0])
                if large:
                    product(carried, filtered[stage - 1, 0], one, width, seed, zero)
                    transpose(squares[2], path[-1, 0, 1:])
                    product(spare, seed, width, one, squares[2], zero)
                else:
                    mix(carried, 1.0, seed, 0.0, seed)
                in_rates = in_meetings[batch], in_redraws[batch]
                carry_back(path, generators[begin:end], rates, in_rates, seeds, squares)
                mix(seed, 1.0, spare if large else carried, 0.0, lead)
                step, more = spans[0, group, wave - 1] * 4 / (end - begin), others[wave - 1, group]
                in_step = dot(squares[0], unmet[stage, 0]) + more * dot(lead, shares[stage - 1, 0])
                in_spans[batch, group, wave - 1] = in_step * 4 / (end - begin)
                mix(in_alone[batch], 1.0, in_alone[batch], step, squares[0])
                product(in_rows, ones, zero, zero, squares[0], zero)
                in_resets[batch, 0, 0] += step * dot(in_rows, means[stage, 0])
                mix(in_mean, 1.0, in_mean, step * resets[0, 0, 0] / wave, in_rows)
                mix(in_share, 1.0, in_mean, step * more, lead)
