"""The Runge–Kutta sweeps through time, forward and backward, for any compiled operator.

The populations are cut into blocks that share a kernel, and block b runs from `cuts[b]` to `cuts[b + 1]`. A sweep
takes a range of blocks. `full_steps` and `remainder` are the schedule (1 or populations, times), sorted by time, and
`order` says where each of its entries belongs among the outputs. Another thread may set `stop[0]`, which ends a
sweep at its next step and leaves the output unfinished.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from .interface import PAD, copy, give, inner, rhs, row_of, take, vjp
from .lanes import WIDTH, fill, flush, load, store
from .terms import add_terms, add_terms_vjp, take_terms


@inner
def _combine(out: ndarray, base: ndarray, factor: float, change: ndarray) -> None:
    """Set out = base + factor · change. The padding is left alone."""
    length = out.shape[1]
    for row in range(0, out.size, length):
        for at in range(row + PAD, row + length - PAD, WIDTH):
            store(out, at, flush(load(base, at) + fill(factor) * load(change, at)))


@inner
def _clear_padding(stages: ndarray) -> None:
    """Zero the padding of the four states in one slot of a tape, which is not zeroed when it is made."""
    length = stages.shape[2]
    for row in range(0, 4 * length, length):
        for at in range(0, PAD, WIDTH):
            store(stages, row + at, fill(0.0))
            store(stages, row + length - PAD + at, fill(0.0))


@inner
def _advance(
    out: ndarray, base: ndarray, step: float, parts: int, change: ndarray, time_tangents: ndarray
) -> None:
    """Set out = base + step / parts · change, where `time_tangents` are the tangents of `step`, if it has any."""
    _combine(out, base, step / parts, change)
    for row in range(1, len(time_tangents) + 1):
        _combine(out[row : row + 1], out[row : row + 1], time_tangents[row - 1] / parts, change[:1])


@inner
def _step(problem: tuple, step: float, time_tangents: ndarray, stages: ndarray, out: ndarray) -> None:
    """Take one step from `stages[0]` to `out`. `stages` keeps the four stage states, then their notes."""
    operator, terms, work = problem
    change, total = work[0], work[1]
    for stage in range(4):
        rhs(operator, stages[stage], stages[4 + stage], change)
        if len(terms):
            add_terms(terms, stages[stage], change)
        base, parts = stages[0] if stage == 0 else total, 3 if stage in (1, 2) else 6
        _advance(out if stage == 3 else total, base, step, parts, change, time_tangents)
        if stage < 3:
            _advance(stages[stage + 1], stages[0], step, 1 if stage == 2 else 2, change, time_tangents)


@inner
def _step_back(problem: tuple, step: float, stages: ndarray, g: ndarray, in_terms: ndarray) -> None:
    """Apply the exact adjoint of `_step` to g, in place."""
    operator, terms, work = problem
    dual, stage_vjp, total = work[2, 0], work[3, 0], work[4, 0]
    for stage in range(3, -1, -1):
        weight = fill(step / 3 if stage in (1, 2) else step / 6)
        onward = fill(0.0 if stage == 3 else step if stage == 2 else step / 2)
        for at in range(PAD, len(g) - PAD, WIDTH):
            store(dual, at, weight * load(g, at) + onward * load(stage_vjp, at))
        vjp(operator, stages[stage, 0], stages[4 + stage, 0], dual, stage_vjp)
        if len(terms):
            add_terms_vjp(terms, stages[stage, 0], dual, stage_vjp, in_terms)
        for at in range(PAD, len(g) - PAD, WIDTH):
            store(g if stage == 0 else total, at, load(g if stage == 3 else total, at) + load(stage_vjp, at))


def forward(
    first: int,
    last: int,
    stop: ndarray,
    operator: Any,
    equation: tuple,
    schedule: tuple,
    tapes: tuple,
    starts: ndarray,
    time_tangents: ndarray,
    out: ndarray,
) -> None:
    """Fill `out` (populations, times, 1 + directions, cells).

    For a backward pass, one of the two `tapes` is not empty. `stages` (populations, steps, 8, rows, length) takes the
    stage states of every step. If that would be too large, `marks` (populations, laps, rows, length) takes the state at
    the start of each lap, which has as many steps as `stages` has room for. `time_tangents` (populations, times,
    directions or 0) are the tangents of the output times.
    """
    tensors, bands, source, cuts, is_shared = equation
    step, full_steps, remainder, order = schedule
    stages, marks = tapes
    lap, rows, length, cells = stages.shape[1], stages.shape[3], stages.shape[4], out.shape[3]
    terms, work = np.zeros((max(len(bands), len(source)), 4, length)), np.zeros((4, rows, length))
    problem, start, side = (operator, terms, work), work[2], work[3]
    scratch, fixed_time = np.zeros((1, 8, rows, length)), np.zeros(0)
    for block in range(first, last):
        if block == first or not is_shared:
            take(operator, tensors, cuts[block])
        for p in range(cuts[block], cuts[block + 1]):
            take_terms(terms, bands, source, p)
            for row in range(len(starts)):
                copy(start[row, PAD:], row_of(starts, row, p), cells)
            tape, plan, done = stages[p] if len(stages) else scratch, p % len(order), 0
            _combine(tape[0, 0], start, 0.0, start)
            for t in range(order.shape[1]):
                while True:
                    now = tape[done % len(tape)]
                    if len(stages):
                        _clear_padding(now)
                    elif len(marks) and done % lap == 0:
                        _combine(marks[p, done // lap], now[0], 0.0, start)
                    if stop[0]:
                        return
                    if done == full_steps[plan, t]:
                        break
                    done += 1
                    _step(problem, step, fixed_time, now, tape[done % len(tape), 0])
                state, output = now[0], order[plan, t]
                if remainder[plan, t] > 0 or time_tangents.shape[2]:
                    _step(problem, remainder[plan, t], time_tangents[p, output], now, side)
                    state = side
                for row in range(out.shape[2]):
                    copy(out[p, output, row], state[row, PAD:], cells)


def backward(
    first: int,
    last: int,
    stop: ndarray,
    operator: Any,
    equation: tuple,
    schedule: tuple,
    tapes: tuple,
    cotangents: ndarray,
    out: tuple,
) -> None:
    """Backpropagate `cotangents` (populations, times, cells) into `out`.

    That holds the gradients in the operator's tensors for each block, and those in the terms (populations, 4, length)
    and in f0 (populations, length). A run that left only marks is replayed from them a lap at a time.
    """
    tensors, bands, source, cuts, is_shared = equation
    step, full_steps, remainder, order = schedule
    stages, marks = tapes
    (in_tensors, in_terms, in_f0), lap, length = out, stages.shape[1], stages.shape[4]
    terms, work = np.zeros((len(bands), 4, length)), np.zeros((7, 1, length))
    problem, end, cotangent, cells = (operator, terms, work), work[5], work[6, 0], cotangents.shape[2]
    replay = np.zeros((lap if len(marks) else 0, 8, 1, length))
    side, fixed_time = np.zeros((8, 1, length)), np.zeros(0)
    for block in range(first, last):
        if block == first or not is_shared:
            take(operator, tensors, cuts[block])
        for p in range(cuts[block], cuts[block + 1]):
            take_terms(terms, bands, source, p)
            tape = replay if len(marks) else stages[p]
            plan, g, t = p % len(order), in_f0[p], order.shape[1] - 1
            steps = full_steps[plan, t]
            for done in range(steps, -1, -1):
                if stop[0]:
                    return
                if len(marks) and (done == steps or done % lap == lap - 1):
                    _combine(tape[0, 0], marks[p, done // lap], 0.0, end)
                    for count in range(done % lap + 1):
                        following = tape[count + 1, 0] if count + 1 < lap else end
                        _step(problem, step, fixed_time, tape[count], following)
                if done < steps:
                    _step_back(problem, step, tape[done % lap], g, in_terms[p])
                while t >= 0 and full_steps[plan, t] == done:
                    # The last side step left values beyond the last cell.
                    store(cotangent, PAD + cells, fill(0.0))
                    copy(cotangent[PAD:], cotangents[p, order[plan, t]], cells)
                    if remainder[plan, t] > 0:
                        _combine(side[0], tape[done % lap, 0], 0.0, end)
                        _step(problem, remainder[plan, t], fixed_time, side, end)
                        _step_back(problem, remainder[plan, t], side, cotangent, in_terms[p])
                    for at in range(PAD, PAD + cells, WIDTH):
                        store(g, at, load(g, at) + load(cotangent, at))
                    t -= 1
        give(operator, tensors, cuts[block], in_tensors, block)
