"""Order statistics of the slopes of all pairs of points, in memory that grows with n alone.

A pair's slope is below b exactly when x and y - b x put its points in opposite orders. So the pairs
between two slopes are the inversions between two orders, which a radix sort counts or samples.
A sample brackets the wanted rank, until the pairs inside are few enough to list.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eivreg._exceptions import EIVError
from eivreg._statistic import critical_value
from eivreg._types import Array, Indices

# Values this close, relative to their size, are equal: decimals then behave like whole numbers.
TOLERANCE = 1e-12
# Slopes this close count as tied, if there are too many of them to list.
_TIED_SLOPES = 1e-9
# How many pairs are sampled for each point, and how many may be listed in full. A smaller sample is
# allowed as many as one of the last size.
_SAMPLED_PER_POINT = 3
_LISTED_PER_POINT = 8
_MIN_POINTS_COUNTED = 5000
_MAX_STEPS = 200
# Groups of this size are finished one by one, since each fits in the cache.
_CACHED_GROUP = 2**15


def _stable_order(keys: Any) -> Indices:
    """The stable sorting order, in which ties are not inversions.

    Sorting numbers is several times faster than sorting their places. So each place takes the last
    bits of its key, and the few keys that this confuses are put right afterwards.
    """
    bits, mask = (keys + 0.0).view(np.int64), (1 << len(keys).bit_length()) - 1
    # As whole numbers, the negative ones run backwards.
    bits ^= (bits >> 63) & np.iinfo(np.int64).max
    bits &= ~mask
    bits |= np.arange(len(keys))
    bits.sort()
    order = bits & mask
    ordered = keys.take(order)
    return (
        order[np.argsort(ordered, kind="stable")] if (ordered[1:] < ordered[:-1]).any() else order
    )


def snapped(values: Array, sizes: Array) -> tuple[Array, Indices]:
    """The values with near ties made exact, and their dense ranks."""
    order = _stable_order(values)
    ordered, sizes = values[order], sizes[order]
    is_new = np.append(True, np.diff(ordered) > TOLERANCE * (sizes[1:] + sizes[:-1]) / 2)
    ranks = np.empty(len(values), np.intp)
    ranks[order] = is_new.cumsum() - 1
    return ordered[is_new][ranks], ranks


def tied_pairs(ranks: Indices) -> int:
    counts = np.bincount(ranks)
    return int(counts @ (counts - 1)) // 2


def _levels(permutation: Indices) -> Iterator[tuple[Indices, Any, Any, int]]:
    """Split the values by each bit in turn, from the highest, keeping their order otherwise.

    Gives the places and the values of those with a 0, the values with a 1, and the size of a group
    that shares the higher bits. An inversion shows at one bit: a 1 before a 0 in one group.
    """
    size = 1 << max(len(permutation) - 1, 1).bit_length()
    values = np.concatenate([permutation, np.arange(len(permutation), size)]).astype(np.int32)
    return _split(values, size)


def _split(values: Any, size: int) -> Iterator[tuple[Indices, Any, Any, int]]:
    while size > 1:
        if size == _CACHED_GROUP < len(values):
            for group in values.reshape(-1, size):
                yield from _split(group, size)
            return
        is_one = (values & size // 2).astype(bool)
        places = np.flatnonzero(~is_one)
        zeros, ones = values[places], values[np.flatnonzero(is_one)]
        yield places, zeros, ones, size
        values, size = np.concatenate([zeros, ones]), size // 2


def count_inversions(permutation: Indices) -> int:
    return sum(
        int((places & size - 1).sum()) - len(places) * (size // 2 - 1) // 2
        for places, _, _, size in _levels(permutation)
    )


def _inverse(order: Indices) -> Indices:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse


@dataclass
class _Bracket:
    """The slopes between two values: how many lie below and inside, and a sorted sample of them."""

    low: float
    high: float
    below: int
    inside: int
    sample: Array


@dataclass
class PairSlopes:
    """The slopes, or their sizes, of all pairs whose x differ."""

    # Sorted by x and then y, and moved to the origin.
    x: Array
    y: Array
    absolute: bool
    # Pairs with different x, and with the same x but not y.
    finite: int
    vertical: int
    # Pairs with a slope below -1, and of -1.
    steep: int
    minus_one: int
    _found: list[_Bracket] = field(default_factory=list)
    _random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @classmethod
    def of(cls, x: Array, y: Array, absolute: bool) -> tuple["PairSlopes", int]:
        """The slopes, and the sign of Kendall's tau. If it is negative, they are those of -y."""
        (x, across), (y, up) = (snapped(each, np.abs(each)) for each in (x, y))
        count, order = len(x), _stable_order(across * len(x) + up)
        is_new = np.append(True, (np.diff(across[order]) != 0) | (np.diff(up[order]) != 0))
        identical, same_x = tied_pairs(is_new.cumsum() - 1), tied_pairs(across)
        finite, flat = count * (count - 1) // 2 - same_x, tied_pairs(up) - identical
        falling = count_inversions(_stable_order(up[order]))
        sign = -1 if 2 * falling > finite - flat else 1
        if sign < 0:
            y, order = -y, _stable_order(across * count - up)
        x, y, steep, minus_one = x[order], y[order], 0, 0
        if not absolute:
            sums = snapped(x + y, np.abs(x) + np.abs(y))[1]
            steep, minus_one = count_inversions(_stable_order(sums)), tied_pairs(sums) - identical
        slopes = cls(
            x - x[count // 2],
            y - np.median(y),
            absolute,
            finite,
            same_x - identical,
            steep,
            minus_one,
        )
        return slopes, sign

    def below(self, slope: float) -> int:
        """The number of pairs with a lower slope, signs and all."""
        return count_inversions(self._order(slope))

    def _order(self, slope: float) -> Indices:
        keys = self.y - slope * self.x if math.isfinite(slope) else -np.sign(slope) * self.x
        return _stable_order(keys)

    @cached_property
    def _points(self) -> Any:
        """As complex numbers, so that one look-up fetches both coordinates."""
        return self.x + 1j * self.y

    def _slopes(self, steps: Any) -> Array:
        steps = steps if steps.real.all() else steps[steps.real != 0]
        slopes = steps.imag / steps.real
        return np.abs(slopes) if self.absolute else slopes

    def _between(self, first: Indices, second: Indices, stride: float) -> tuple[int, list[Array]]:
        """The number of pairs that two orders disagree on, and the slope of every `stride`-th."""
        total, slopes, room, points = 0, [], 2 * self._limit, self._points[second]
        for places, zeros, ones, size in _levels(_inverse(second)[first]):
            steps = np.arange(len(places))
            counts = (places & size - 1) - (steps & size // 2 - 1)
            ends = counts.cumsum()
            total += int(ends[-1])
            if not ends[-1] or (room := room - int(ends[-1] / stride)) < 0:
                continue
            if stride == 1:
                wanted, owners = np.arange(ends[-1]), np.repeat(steps, counts)
            else:
                starts = np.arange(0, ends[-1], stride)
                wanted = (starts + stride * self._random.random(len(starts))).astype(np.int64)
                wanted = wanted[wanted < ends[-1]]
                owners = np.searchsorted(ends, wanted, side="right")
            partners = (owners & -(size // 2)) + ends[owners] - 1 - wanted
            slopes.append(self._slopes(points[zeros[owners]] - points[ones[partners]]))
        # A sample that was cut short would not be a fair one.
        return total, slopes if room >= 0 else self._between(first, second, total / self._sampled)[
            1
        ]

    @property
    def _limit(self) -> int:
        return _LISTED_PER_POINT * max(len(self.x), _MIN_POINTS_COUNTED)

    @property
    def _sampled(self) -> int:
        return _SAMPLED_PER_POINT * max(len(self.x), _MIN_POINTS_COUNTED)

    def _bracket(self, low: float, high: float, expected: float) -> _Bracket:
        spans = [(low, high)]
        if self.absolute:
            spans = [(-high, high)] if low <= 0 else [(low, high), (-high, -low)]
        orders = [(self._order(start), self._order(stop)) for start, stop in spans]
        below = (
            0
            if spans[0][0] == -math.inf or (self.absolute and low <= 0)
            else count_inversions(orders[0][0])
        )
        if len(orders) == 2:
            below -= count_inversions(orders[1][1])
        stride = 1 if expected <= self._limit else expected / self._sampled
        found = [self._between(*pair, stride) for pair in orders]
        sample = np.concatenate([np.empty(0), *(part for _, parts in found for part in parts)])
        return _Bracket(low, high, below, sum(total for total, _ in found), np.sort(sample))

    def _everything(self) -> _Bracket:
        if self.finite * 4 < len(self.x) ** 2 or self.finite <= self._limit:
            return self._bracket(-math.inf, math.inf, self.finite)
        # Each point is paired with a few others at random.
        rounds = -(-2 * self._sampled // len(self.x))
        points = self._random.permutation(self._points)
        steps = (points - np.roll(points, 1 + each % (len(points) - 1)) for each in range(rounds))
        sample = np.sort(np.concatenate([self._slopes(each) for each in steps]))[: self.finite - 1]
        return _Bracket(-math.inf, math.inf, 0, self.finite, sample)

    def at(self, rank: int) -> float:
        """The slope with this many below it. Those of vertical pairs come last."""
        if rank >= self.finite:
            return math.inf
        self._found = self._found or [self._everything()]
        holding = [each for each in self._found if 0 <= rank - each.below < each.inside]
        bracket, width = min(holding, key=lambda each: each.inside), 1.5
        scale = float(np.ptp(self.y) / np.ptp(self.x)) / 1000
        for _ in range(_MAX_STEPS):
            sample, size = bracket.sample, len(bracket.sample)
            if size >= bracket.inside:
                return float(sample[rank - bracket.below])
            middle = min(int((rank - bracket.below + 0.5) / bracket.inside * size), size - 1)
            if bracket.high - bracket.low <= 3 * _TIED_SLOPES * (abs(sample[middle]) + scale):
                return float(sample[middle])
            narrower = self._narrow(bracket, rank, middle, int(width * math.sqrt(size)), scale)
            if 0 <= rank - narrower.below < narrower.inside:
                # Only the widest and the newest are of use again.
                bracket, self._found = narrower, [self._found[0], narrower]
            else:
                width *= 2
        raise EIVError("The median slope could not be found. Rescale the data to a few digits.")

    def _narrow(
        self, bracket: _Bracket, rank: int, middle: int, margin: int, scale: float
    ) -> _Bracket:
        sample = bracket.sample

        def around(first: float, last: float) -> tuple[float, float]:
            return first - _TIED_SLOPES * (abs(first) + scale), last + _TIED_SLOPES * (
                abs(last) + scale
            )

        def within(low: float, high: float) -> _Bracket:
            low, high = max(low, bracket.low), min(high, bracket.high)
            count = np.diff(np.searchsorted(sample, [low, high]))[0] + 1
            return self._bracket(low, high, bracket.inside * count / len(sample))

        first = sample[middle - margin] if middle >= margin else -math.inf
        last = sample[middle + margin] if middle + margin < len(sample) else math.inf
        low, high = around(first, last)
        if np.diff(np.searchsorted(sample, [low, high]))[0] < len(sample) / 2:
            return within(low, high)
        # Ties fill the bracket. The rank is in the middle one, or on one side of it.
        tie = within(*around(sample[middle], sample[middle]))
        if rank < tie.below:
            return within(-math.inf, tie.low)
        return tie if rank < tie.below + tie.inside else within(tie.high, math.inf)


class Ranked(NamedTuple):
    """The points, their pairs, and the sign of the line."""

    x: Array
    y: Array
    pairs: PairSlopes
    sign: int


def places_between_limits(count: int, alpha: float) -> int:
    critical = float(critical_value(alpha, None))
    return round(critical * math.sqrt(count * (count - 1) * (2 * count + 5) / 18))
