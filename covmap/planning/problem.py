"""The choice of sites as a covering problem, with no radio in it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, kernel

WORD_BITS = 64
Choice = list[int]  # of candidates
Scale = Callable[[Array], Array]  # from some candidates to a sum for each


def packed(truths: Array) -> Array:
    """The last axis as words. Its length must be a multiple of `WORD_BITS`."""
    return np.packbits(truths, axis=-1, bitorder="little").view(np.uint64)


def unpacked(words: Array) -> Array:
    return np.unpackbits(words.view(np.uint8), axis=-1, bitorder="little")


class Problem(NamedTuple):
    """Pixels that the same candidates cover form one group.

    ``bits[n, candidate]`` marks the groups that more than ``n`` of the candidate's sectors cover. A group counts,
    with its ``weight``, once ``need`` sectors cover it.
    """

    bits: Array
    weight: Array
    need: Array
    given: float  # the weight that the fixed sites cover
    total: float
    cost: Array
    clash: Array  # [candidate, candidate]: too close to be both built

    @property
    def size(self) -> int:
        return self.cost.size

    @property
    def slack(self) -> float:
        """A difference in weight that is only rounding."""
        return 1e-10 * self.total

    def servers(self, candidate: int) -> Array:
        return unpacked(self.bits[:, candidate]).sum(axis=0, dtype=np.int16)

    def short(self, choice: Iterable[int]) -> Array:
        """How many servers each group still lacks. Less than 0 is some to spare."""
        short = self.need.astype(np.int32)
        for candidate in choice:
            short -= self.servers(candidate)
        return short

    def covered(self, short: Array) -> float:
        return self.given + float(self.weight[short <= 0].sum())

    def value(self, choice: Iterable[int]) -> float:
        return self.covered(self.short(choice))

    def open_to(self, choice: Choice) -> Array:
        """Which candidates may join a choice."""
        barred = np.asarray(self.clash[choice].any(axis=0))
        barred[choice] = True
        return ~barred

    def completing(self, short: Array) -> Array:
        """Values for `scale` that give the weight which a candidate would add."""
        return self.weight * (short == self._levels)

    def helping(self, short: Array, weight: Array) -> Array:
        """Values for `scale` that give a group's share of ``weight`` for each server that it lacks and would get."""
        return weight / self.need * (short >= self._levels)

    @property
    def _levels(self) -> Array:
        return np.arange(1, len(self.bits) + 1)[:, None]

    def scale(self, values: Array) -> Scale:
        """Sums ``values[n, group]`` over a candidate's bits."""
        masks = packed(values != 0)
        levels = [(*each, np.flatnonzero(each[-1])) for each in zip(self.bits, values, masks, strict=True)]

        def weigh(candidates: Array) -> Array:
            sums = np.zeros(candidates.size)
            for level in levels:
                _add_marked(*level, candidates, sums)
            return sums

        return weigh

    def weigh_all(self, values: Array) -> Array:
        return self.scale(values)(np.arange(self.size))


@kernel(fastmath=("reassoc",))
def _add_marked(bits: Array, values: Array, mask: Array, words: Array, candidates: Array, sums: Array) -> None:
    for k in range(candidates.size):
        row, total = bits[candidates[k]], 0.0
        for word in words:
            marked = row[word] & mask[word]
            if marked:
                near = values[word * WORD_BITS :]
                for bit in range(WORD_BITS):
                    value = near[bit]
                    total += value if marked >> np.uint64(bit) & np.uint64(1) else 0.0
        sums[k] += total
