"""These are the Runge–Kutta sweeps through time, forward and backward, for a range of populations.

A state is a stack of padded rows: the density, then its tangents if there are any. `systems` and `ranges`
have a matching entry for each row. `starts` and `sources` are (rows, populations, cells) without padding, and
the rows that they lack are zero. `full_steps` and `remainder` are the schedule, sorted by time,
and `order` says where each of its entries belongs among the outputs. `shifts` is empty for meeting halfway.
Another thread may set `stop[0]`, which ends a sweep at its next step and leaves the output unfinished.
"""

import numpy as np
from numba import njit
from numpy import ndarray, uintp

from . import partway
from .lanes import WIDTH, fill, flush, load, store
from .stencils import F0_GRADIENT, PAD, inner, jvp, rhs, vjp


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
def _rhs_rows(problem: tuple, work: tuple, state: ndarray, loss: ndarray) -> None:
    """Compute each row's rate of change. df/dt is linear in the system, so `rhs` gives a tangent's forcing too."""
    systems, sources, ranges, mirrored, shifts, cells = problem
    change, _, spare, halves, panel = work
    for row in range(len(state)):
        system, source, span = systems[row], sources[row], ranges[row]
        if len(shifts):
            partway.rhs(system, source, span, shifts, cells, state[0], change[row], loss[row], spare)
        else:
            rhs(system, source, span, cells, state[0], change[row], loss[row], spare)
    if len(state) > 1 and len(shifts):
        partway.jvp(systems[0], ranges[0], shifts, cells, state, loss[0], change, panel)
    elif len(state) > 1:
        jvp(systems[0], mirrored, ranges[0, 1], cells, state, loss[0], change, halves, panel)


@inner
def _advance(
    out: ndarray, base: ndarray, step: float, parts: int, change: ndarray, time_tangents: ndarray
) -> None:
    """Set out = base + step / parts · change, where `time_tangents` are the tangents of `step`, if it has any."""
    _combine(out, base, step / parts, change)
    for row in range(1, len(time_tangents) + 1):
        _combine(out[row : row + 1], out[row : row + 1], time_tangents[row - 1] / parts, change[:1])


@inner
def _step(
    problem: tuple, work: tuple, step: float, time_tangents: ndarray, stages: ndarray, out: ndarray
) -> None:
    """Take one step from `stages[0]` to `out`. It leaves the four stage states, then their losses, in `stages`."""
    change, total = work[:2]
    for stage in range(4):
        _rhs_rows(problem, work, stages[stage], stages[4 + stage])
        parts = 3 if stage in (1, 2) else 6
        _advance(
            out if stage == 3 else total,
            stages[0] if stage == 0 else total,
            step,
            parts,
            change,
            time_tangents,
        )
        if stage < 3:
            _advance(stages[stage + 1], stages[0], step, 1 if stage == 2 else 2, change, time_tangents)


@inner
def _step_back(
    problem: tuple, work: tuple, step: float, stages: ndarray, g: ndarray, gradient: ndarray
) -> None:
    """Apply the exact adjoint of `_step` to g, in place."""
    shifts, cells = problem[2], problem[-1]
    dual, stage_vjp, total, midpoints = work
    for stage in range(3, -1, -1):
        weight = fill(step / 3 if stage in (1, 2) else step / 6)
        onward = fill(0.0 if stage == 3 else step if stage == 2 else step / 2)
        for at in range(PAD, PAD + cells, WIDTH):
            store(dual, at, weight * load(g, at) + onward * load(stage_vjp, at))
        if len(shifts):
            partway.vjp(problem, stages[stage, 0], dual, stage_vjp, gradient, midpoints)
        else:
            vjp(problem, stages[stage, 0], stages[4 + stage, 0], dual, stage_vjp, gradient, midpoints)
        for at in range(PAD, PAD + cells, WIDTH):
            store(g if stage == 0 else total, at, load(g if stage == 3 else total, at) + load(stage_vjp, at))


@inner
def _copy(out: ndarray, values: ndarray, count: int) -> None:
    for i in range(count):
        out[uintp(i)] = values[uintp(i)]


@inner
def _lay_out(out: ndarray, values: ndarray, population: int) -> None:
    """Fill the first rows of `out` from `values` (rows, populations, cells)."""
    for row in range(len(values)):
        _copy(out[row, PAD:], values[row, population], values.shape[2])


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _workspace(rows: int, length: int, cells: int, mirrored: ndarray) -> tuple:
    change, total = np.zeros((rows, length)), np.zeros((rows, length))
    panel = np.zeros((cells + WIDTH + 1, WIDTH))
    return change, total, np.zeros(length), np.zeros((2, mirrored.shape[1])), panel


def forward(
    first: int,
    last: int,
    stop: ndarray,
    equation: tuple,
    schedule: tuple,
    tapes: tuple,
    starts: ndarray,
    time_tangents: ndarray,
    out: ndarray,
) -> None:
    """Fill `out` (populations, times, rows, cells).

    `tapes` are (stages, marks), and are empty if no backward pass follows. `stages` (populations, slots, 8, rows,
    length) takes the stage states of each step, and wraps around. `marks` (populations, laps, rows, length) takes
    the state at the start of each lap. `time_tangents` (populations, times, directions or 0) are the tangents of the
    output times.
    """
    systems, sources, ranges, mirrored, shifts = equation
    step, full_steps, remainder, order = schedule
    stages, marks = tapes
    slots, rows, length, cells = stages.shape[1], stages.shape[3], stages.shape[4], out.shape[3]
    work, side = _workspace(rows, length, cells, mirrored), np.zeros((rows, length))
    start, source, scratch = (
        np.zeros((rows, length)),
        np.zeros((rows, length)),
        np.zeros((1, 8, rows, length)),
    )
    problem, no_time_tangents, taped = (
        (systems, source, ranges, mirrored, shifts, cells),
        np.zeros(0),
        len(stages) > 0,
    )
    for p in range(first, last):
        tape = stages[p] if taped else scratch
        _lay_out(start, starts, p)
        _lay_out(source, sources, p)
        _combine(tape[0, 0], start, 0.0, start)
        if taped:
            _clear_padding(tape[0])
            _combine(marks[p, 0], start, 0.0, start)
        done = 0
        for t in range(full_steps.shape[1]):
            while done < full_steps[p, t] and not stop[0]:
                _step(problem, work, step, no_time_tangents, tape[done % slots], tape[(done + 1) % slots, 0])
                done += 1
                if taped:
                    _clear_padding(tape[done % slots])
                if taped and done % slots == 0:
                    _combine(marks[p, done // slots], tape[0, 0], 0.0, start)
            if stop[0]:
                return
            state = tape[done % slots, 0]
            if remainder[p, t] > 0 or time_tangents.shape[2]:
                _step(problem, work, remainder[p, t], time_tangents[p, order[p, t]], tape[done % slots], side)
                state = side
            for row in range(out.shape[2]):
                _copy(out[p, order[p, t], row], state[row, PAD:], cells)


def backward(
    first: int,
    last: int,
    stop: ndarray,
    equation: tuple,
    schedule: tuple,
    tapes: tuple,
    reach: int,
    cotangents: ndarray,
    out: ndarray,
) -> None:
    """Backpropagate `cotangents` (populations, times, cells) into `out` (populations, 7, length).

    Its rows are the gradients in the rates, the bands, the source, f0 and the spill. A run of one lap is read
    from the tape as `forward` left it; a longer one is replayed a lap at a time from its marks.
    """
    systems, sources, ranges, mirrored, shifts = equation
    step, full_steps, remainder, order = schedule
    stages, marks = tapes
    slots, length, cells = stages.shape[1], stages.shape[4], cotangents.shape[2]
    work, side, end = _workspace(1, length, cells, mirrored), np.zeros((8, 1, length)), np.zeros((1, length))
    back = (systems[0], mirrored, shifts, ranges[0, 1], reach, cells)
    back_work = (np.zeros(length), np.zeros(length), np.zeros(length), np.zeros(3 * length))
    replay = np.zeros((slots if marks.shape[1] > 1 else 0, 8, 1, length))
    no_time_tangents, source, cotangent = np.zeros(0), np.zeros((1, length)), np.zeros(length)
    problem = (systems, source, ranges, mirrored, shifts, cells)
    for p in range(first, last):
        tape = replay if len(replay) else stages[p]
        _lay_out(source, sources, p)
        g, t = out[p, F0_GRADIENT], full_steps.shape[1] - 1
        for done in range(full_steps[p, t], -1, -1):
            if stop[0]:
                return
            if len(replay) and (done == full_steps[p, -1] or done % slots == slots - 1):
                _combine(tape[0, 0], marks[p, done // slots], 0.0, end)
                for count in range(done % slots + 1):
                    _step(
                        problem,
                        work,
                        step,
                        no_time_tangents,
                        tape[count],
                        tape[count + 1, 0] if count + 1 < slots else end,
                    )
            if done < full_steps[p, -1]:
                _step_back(back, back_work, step, tape[done % slots], g, out[p])
            while t >= 0 and full_steps[p, t] == done:
                # The last side step left values beyond the last cell.
                store(cotangent, PAD + cells, fill(0.0))
                _copy(cotangent[PAD:], cotangents[p, order[p, t]], cells)
                if remainder[p, t] > 0:
                    _combine(side[0], tape[done % slots, 0], 0.0, end)
                    _step(problem, work, remainder[p, t], no_time_tangents, side, end)
                    _step_back(back, back_work, remainder[p, t], side, cotangent, out[p])
                for at in range(PAD, PAD + cells, WIDTH):
                    store(g, at, load(g, at) + load(cotangent, at))
                t -= 1
