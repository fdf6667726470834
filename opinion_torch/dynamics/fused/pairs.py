"""The compiled twin of `PairOperator`.

Listeners are taken a register at a time. A bundle is those of them who meet the speakers at one offset and move by
the same whole number of cells, so all that it reads and writes is contiguous. Where μ depends on the distance alone,
one bundle covers a whole register of a diagonal.

An unaligned store makes the next load wait. So a row is kept in `STRIDE` copies, each shifted by one more cell, and
a bundle uses the copy in which its cells are aligned.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy import ndarray, uintp

from .interface import PAD, aligned, inner, row_of
from .lanes import STRIDE, WIDTH, fill, load, load_register, store

SPEAKERS, LOWER, UPPER = range(3)  # These are the three places of a bundle.


class Pairs(NamedTuple):
    """The work arrays for θ(x, y).

    Attributes:
        lanes: (state rows, 2, bundles × STRIDE), the rates and the chances of the upper cell, then their tangents.
        gradient: (1 or 2, bundles × STRIDE), the derivatives in the rates, and in the chances if those are wanted.
        speakers, others, sums: (STRIDE, length), shifted copies of f, of a tangent or g, and of what is added up.
        places: (bundles, 3), where each bundle's speakers and its two landings begin in such copies.
        firsts: the first bundle of each register of listeners, and last their number.
        lane_of: (cells × cells,), where each pair lies among all lanes, or −1 if it does nothing.
    """

    lanes: ndarray
    gradient: ndarray
    speakers: ndarray
    others: ndarray
    sums: ndarray
    places: ndarray
    firsts: ndarray
    lane_of: ndarray
    cells: int

    @staticmethod
    def state_rows(directions: int) -> int:
        return 1 + directions

    @classmethod
    def of(cls, tensors: tuple, rows: int, cells: int, length: int, wanted: Collection[str]) -> "Pairs":
        most = cells**2  # At worst each pair is a bundle. Memory that is never written is never mapped.
        bundles = aligned((rows, 2, most * STRIDE), (1 + ("moves" in wanted), most * STRIDE), make=np.empty)
        indices = (np.empty(shape, np.int32) for shape in ((most, 3), math.ceil(cells / STRIDE) + 1, most))
        return cls._make([*bundles, *aligned(*[(STRIDE, length)] * 3), *indices, cells])

    def take(self, tensors: tuple, population: int) -> None:
        moves = row_of(tensors[1], 0, population)
        _bundle(self, row_of(tensors[0], 0, population), moves)
        self.lanes[:, :, : STRIDE * self.firsts[-1]] = 0
        self.gradient[:, : STRIDE * self.firsts[-1]] = 0
        for which, tensor in enumerate(tensors):
            for order in range(len(tensor)):
                values, lanes = row_of(tensor, order, population), self.lanes[order, which]
                for pair, lane in enumerate(self.lane_of):
                    if lane >= 0:
                        whole = _whole(moves[pair], pair // self.cells) if which and not order else 0
                        lanes[lane] = values[pair] - whole

    def rhs(self, state: ndarray, notes: ndarray, out: ndarray) -> None:
        f, rates, chances, sums = state[0], self.lanes[0, 0], self.lanes[0, 1], self.sums
        _shift(self.speakers, f)
        for row in range(len(state)):
            if row:
                _shift(self.others, state[row])
            for block in range(len(self.firsts) - 1):
                at = PAD + STRIDE * block
                listeners, leaving = load_register(f, at), load_register(f, 0)  # The padding is zero.
                for bundle in range(self.firsts[block], self.firsts[block + 1]):
                    place, lane = self.places[uintp(bundle)], STRIDE * bundle
                    rate, speakers = load_register(rates, lane), load_register(self.speakers, place[SPEAKERS])
                    flow = rate * listeners * speakers
                    upper = flow * load_register(chances, lane)
                    if row:  # The product rule turns both into their tangents.
                        upper = flow * load_register(self.lanes[row, 1], lane)
                        flow = load_register(self.lanes[row, 0], lane) * listeners * speakers
                        flow += rate * load_register(state[row], at) * speakers
                        flow += rate * listeners * load_register(self.others, place[SPEAKERS])
                        upper += flow * load_register(chances, lane)
                    _add(sums, place[LOWER], flow - upper)
                    _add(sums, place[UPPER], upper)
                    leaving += flow
                store(sums, at, load_register(sums, at) - leaving)
            _collect(out[row], sums)

    def vjp(self, f: ndarray, note: ndarray, g: ndarray, out: ndarray) -> None:
        rates, chances, gradient, sums = self.lanes[0, 0], self.lanes[0, 1], self.gradient, self.sums
        _shift(self.speakers, f)
        _shift(self.others, g)
        for block in range(len(self.firsts) - 1):
            at = PAD + STRIDE * block
            listeners, before, total = load_register(f, at), load_register(g, at), load_register(f, 0)
            for bundle in range(self.firsts[block], self.firsts[block + 1]):
                place, lane = self.places[uintp(bundle)], STRIDE * bundle
                rate, speakers = load_register(rates, lane), load_register(self.speakers, place[SPEAKERS])
                lower = load_register(self.others, place[LOWER])
                further = load_register(self.others, place[UPPER]) - lower
                worth = lower - before + load_register(chances, lane) * further
                total += rate * worth * speakers
                _add(sums, place[SPEAKERS], rate * worth * listeners)
                _add(gradient, lane, listeners * speakers * worth)
                if len(gradient) > 1:
                    _add(gradient[1], lane, listeners * speakers * rate * further)
            _add(sums, at, total)
        _collect(out, sums)

    def give(self, tensors: tuple, population: int, gradients: tuple, row: int) -> None:
        for which in range(len(self.gradient)):
            held, out = self.gradient[which], gradients[which][row]
            for pair, lane in enumerate(self.lane_of):
                out[pair] = held[lane] if lane >= 0 else 0
        self.gradient[:, : STRIDE * self.firsts[-1]] = 0


@inner
def _whole(move: float, listener: int) -> int:
    """Return how far above the listener the lower of the two landing cells is."""
    return max(math.ceil(move) - 1, -listener)


@inner
def _place(cell: int, length: int) -> int:
    """Return where the register from this cell on is aligned among shifted copies."""
    return cell % STRIDE * length + PAD + cell - cell % STRIDE


@inner
def _bundle(work: Pairs, rates: ndarray, moves: ndarray) -> None:
    """Sort the pairs into bundles."""
    places, cells, length, count = work.places, work.cells, work.sums.shape[1], 0
    turns = cells // STRIDE + 2
    for first in range(0, cells, STRIDE):
        work.firsts[first // STRIDE] = count
        for turn in range(STRIDE * turns):
            # The register's first listener meets this speaker. Neighbours land together, and so are kept apart.
            speaker = turn % turns * STRIDE + turn // turns + 1 - STRIDE
            earliest = count
            for lane in range(max(0, -speaker), min(STRIDE, cells - first, cells - speaker)):
                i, j = first + lane, speaker + lane
                if rates[i * cells + j] == 0 and moves[i * cells + j] == 0:  # It has no derivative either.
                    work.lane_of[i * cells + j] = -1
                    continue
                bundle, lower = earliest, first + _whole(moves[i * cells + j], i)
                while bundle < count and places[bundle, LOWER] != _place(lower, length):
                    bundle += 1
                if bundle == count:
                    for kind, cell in enumerate((speaker, lower, lower + 1)):
                        places[bundle, kind] = _place(cell, length)
                    count += 1
                work.lane_of[i * cells + j] = STRIDE * bundle + lane
    work.firsts[-1] = count


@inner
def _add(array: ndarray, at: int, value: object) -> None:
    store(array, at, load_register(array, at) + value)


@inner
def _shift(copies: ndarray, row: ndarray) -> None:
    for shift in range(STRIDE):
        for at in range(PAD - WIDTH, len(row) - PAD, WIDTH):
            store(copies[shift], at, load(row, at + shift))


@inner
def _collect(out: ndarray, sums: ndarray) -> None:
    """Set `out` to the sum of the shifted copies, and clear them."""
    for at in range(PAD, len(out) - PAD, WIDTH):
        total = fill(0.0)
        for shift in range(STRIDE):
            total += load(sums[shift], at - shift)
        store(out, at, total)
    for shift in range(STRIDE):
        for at in range(PAD - WIDTH, len(out) - PAD + WIDTH, WIDTH):
            store(sums[shift], at, fill(0.0))
