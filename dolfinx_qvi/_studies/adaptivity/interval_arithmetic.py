"""Tells by interval arithmetic where the data may do something that samples would miss.

Sums and products of smooth functions are smooth. So only a few operations can hide anything: a
condition that switches, and a function such as tanh, exp or 1/x whose argument runs over more than
the function's own scale. Each such operation is a *cause*, and has a bit of its own in a mask.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfinx_qvi._fem.points import Points
from dolfinx_qvi._fem.terms import OPERATIONS, Term, evaluate, in_order
from dolfinx_qvi._runtime.parallel import Array

# Four Gauss points follow exp or sin over this range of the argument, to 3e-4 of their size. In a
# tail, where less is at stake, the range may grow by the second number times the distance from 0.
_SCALE, _TAIL = 2.0, 0.5
_SATURATED = 30.0  # From this argument on, a tail is below the rounding of the peak.
_RATIO = 9.0  # A root, a pole or a logarithm is smooth while its argument varies by less.
_HIGH_POWER = 8  # Beyond this degree a polynomial can be a layer.
# What bends by less than this share of its range is monotone. Its samples then bound it, unless
# intervals allow more than so many times as much.
_STRAIGHT, _SLACK = 0.125, 4.0
_BITS = 64
_WAVES = {"sin": np.pi / 2, "cos": 0.0}  # Where each has a crest.


class _Range(NamedTuple):
    """For each box, the limits of a term, and the causes that bear on it there."""

    low: Any
    high: Any
    mask: Any


@dataclass(frozen=True)
class Findings:
    """What is known of some boxes.

    Attributes:
        doubtful: Whether the data may not be smooth in each.
        mask: The causes of that, with the folds in their arguments.
        samples: The values of each term at the corners, and then at the centre.
    """

    doubtful: Array
    mask: Array
    samples: dict[Term, Array]


class IntervalTest:
    """Those about the parts of some terms that depend on no unknown. It is false without any.

    A square that passes through zero is a *fold*. It is smooth, but may shape a narrow feature.
    """

    def __init__(self, terms: Iterable[Term]) -> None:
        everything = in_order(terms := list(terms))
        outermost = [*terms, *(a for term in everything if term.moves for a in term.operands)]
        self._data = [t for t in dict.fromkeys(outermost) if not (t.moves or t.linear)]
        self._terms = in_order(self._data)
        causes = [term for term in self._terms if term.name in _CAUSES]
        folds = [term for term in causes if _is_fold(term)]
        self._bits = {term: _bit(0, _BITS // 4, i) for i, term in enumerate(folds)}
        others = [term for term in causes if term not in self._bits]
        self._bits |= {term: _bit(_BITS // 4, _BITS, i) for i, term in enumerate(others)}
        self._serious, self._any = ~np.uint64(2 ** (_BITS // 4) - 1), bool(others)

    def __bool__(self) -> bool:
        return self._any

    def about(self, points: Points, boxes: int) -> Findings:
        """The points are the first corner of each box, then the second, and at last the centre."""
        values = evaluate(self._data, points)
        samples = {t: v.reshape(-1, boxes) for t, v in values.items() if t.name != "number"}
        ranges: dict[Term, _Range] = {}
        for term in self._terms:
            ranges[term] = self._range(term, [ranges[a] for a in term.operands], samples)
        mask = np.zeros(boxes, np.uint64)
        for term in self._data:
            mask |= ranges[term].mask * (ranges[term].mask & self._serious != 0)
        return Findings(mask != 0, mask, samples)

    def arguments(self, mask: Array) -> Iterable[tuple[Term, Array]]:
        """That of each cause in these masks, with the boxes whose mask has it."""
        for term, bit in self._bits.items():
            if (flags := mask & bit != 0).any():
                yield term.operands[0], flags

    def switches(self, found: Findings) -> Array:
        """For segments, the share of the way at which a condition is seen to switch, or NaN."""
        shares = np.full(len(found.mask), np.nan)
        for term, bit in self._bits.items():
            if term.name == "negative":
                first, last, middle = found.samples[term.operands[0]]
                rise, bend = last - first, 4 * middle - 2 * (first + last)
                seen = (found.mask & bit != 0) & ((first < 0) != (last < 0))
                seen &= np.abs(bend) <= 4 * _STRAIGHT * np.abs(rise)
                slope = rise + bend  # The root of the parabola through the three samples.
                root = -2 * first / (slope + np.sign(rise) * np.sqrt(slope**2 + 4 * bend * first))
                shares = np.where(seen & np.isnan(shares), root, shares)
        return shares

    def _range(self, term: Term, operands: list[_Range], samples: dict[Term, Array]) -> _Range:
        if term.name == "number":
            return _Range(term.content, term.content, np.uint64(0))
        if term.linear:
            return _Range(*_sampled(samples[term])[:2], np.uint64(0))
        if term.name in _CAUSES:
            a = self._tightened(operands[0], samples[term.operands[0]])
            low, high, own = _CAUSES[term.name](term, a.low, a.high, a.mask & self._serious != 0)
            own = own & ~np.isnan(samples[term]).all(axis=0)
            mask = a.mask | own * self._bits[term]
        else:
            low, high, mask = _COMBINATIONS[term.name](*operands)
        low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN says nothing.
        return _Range(low, high, mask * (low < high))

    def _tightened(self, a: _Range, samples: Array) -> _Range:
        """Intervals overestimate a range whenever a coordinate occurs twice."""
        low, high, is_straight = _sampled(samples)
        trusted = is_straight & (a.mask & self._serious == 0)
        trusted &= a.high - a.low <= _SLACK * (high - low)
        low, high = np.where(trusted, low, a.low), np.where(trusted, high, a.high)
        return _Range(low, high, a.mask * ~trusted)


def _bit(first: int, end: int, number: int) -> np.uint64:
    """Causes that have to share one are only examined more often."""
    return np.uint64(2 ** (first + number % (end - first)))


def _is_fold(term: Term) -> bool:
    return term.name == "power" and term.operands[1].content in range(_HIGH_POWER + 1)


def _sampled(samples: Array) -> tuple[Array, Array, Array]:
    """The limits of a parabola through the samples, and whether it is nearly straight."""
    corners = samples[:-1]
    low, high = corners.min(axis=0), corners.max(axis=0)
    bend = np.abs(samples[-1] - corners.mean(axis=0)) * (np.ptp(samples, axis=0) > 0)
    is_straight = bend <= _STRAIGHT * (high - low)
    room = 2 * bend * (~is_straight if len(corners) == 2 else 1)
    return low - room, high + room, is_straight


def _distance(low: Array, high: Array) -> Array:
    """From zero."""
    return np.maximum(np.maximum(low, -high), 0)


def _negative(_: Term, low: Array, high: Array, rough: Array) -> tuple[Array, Array, Array]:
    return 1.0 * (high < 0), 1.0 * (low < 0), (low < 0) & (high >= 0)


def _zero(_: Term, low: Array, high: Array, rough: Array) -> tuple[Array, Array, Array]:
    """A smooth function is zero everywhere, or next to nowhere."""
    always = (low == 0) & (high == 0)
    return 1.0 * always, 1.0 * (always | (rough & (_distance(low, high) == 0))), rough & False


def _power(term: Term, low: Array, high: Array, rough: Array) -> tuple[Array, Array, Array]:
    exponent = term.operands[1].content
    if exponent % 1:
        low, high = np.maximum(low, 0), np.maximum(high, 0)
    least, most = _distance(low, high), np.maximum(-low, high)
    ends = np.power([low, high] if exponent % 2 == 1 else [least, most], exponent)
    pole = (exponent < 0) & (exponent % 2 == 1) & (low < 0) & (high >= 0)
    limits = np.where(pole, -np.inf, ends.min(axis=0)), np.where(pole, np.inf, ends.max(axis=0))
    if _is_fold(term):
        return *limits, least == 0
    doubt = most > _RATIO ** (1 / max(abs(exponent) / 2, 1)) * least
    if exponent < 0:  # As in 1/cosh, whose argument has saturated.
        doubt &= least < np.exp(_SATURATED)
    elif exponent > _HIGH_POWER:
        doubt &= (limits[1] - limits[0] > np.exp(-_SATURATED)) & (
            least < np.exp(_SATURATED / exponent)
        )
    return *limits, doubt


def _ln(_: Term, low: Array, high: Array, rough: Array) -> tuple[Array, Array, Array]:
    doubt = (high > _RATIO * low) & (low < np.exp(_SATURATED))
    return np.log(np.maximum(low, 0)), np.log(high), doubt


def _asin(_: Term, low: Array, high: Array, rough: Array) -> tuple[Array, Array, Array]:
    low, high = np.clip([low, high], -1, 1)
    return np.arcsin(low), np.arcsin(high), high - low > _RATIO * (1 - np.maximum(-low, high))


def _layer(term: Term, low: Array, high: Array, rough: Array) -> tuple[Array, Array, Array]:
    """A function that does all that it does near zero."""
    f, distance = OPERATIONS[term.name], _distance(low, high)
    doubt = high - low > _SCALE + _TAIL * distance
    if term.name != "atan":  # Whose tail is long.
        doubt &= distance < _SATURATED
    if term.name == "cosh":
        return f(distance), f(np.maximum(-low, high)), doubt
    return f(low), f(high), doubt


def _wave(term: Term, low: Array, high: Array, rough: Array) -> tuple[Array, Array, Array]:
    def passes(place: float) -> Array:
        return np.floor((high - place) / (2 * np.pi)) >= np.ceil((low - place) / (2 * np.pi))

    ends, crest = OPERATIONS[term.name]([low, high]), _WAVES[term.name]
    least = np.where(passes(crest + np.pi), -1.0, ends.min(axis=0))
    return least, np.where(passes(crest), 1.0, ends.max(axis=0)), high - low > _SCALE


def _multiply(a: _Range, b: _Range) -> _Range:
    products = np.array(np.broadcast_arrays(*(p * q for p in a[:2] for q in b[:2])))
    products[np.isnan(products)] = 0.0  # The limit of an interval is not reached.
    return _Range(products.min(axis=0), products.max(axis=0), a.mask | b.mask)


def _where(condition: _Range, a: _Range, b: _Range) -> _Range:
    may, may_not = condition.high > 0, condition.low < 1
    return _Range(
        np.minimum(np.where(may, a.low, np.inf), np.where(may_not, b.low, np.inf)),
        np.maximum(np.where(may, a.high, -np.inf), np.where(may_not, b.high, -np.inf)),
        condition.mask | a.mask * may | b.mask * may_not,
    )


def _extreme(f: Callable[..., Array]) -> Callable[[_Range, _Range, _Range], _Range]:
    return lambda a, b, first: _Range(f(a.low, b.low), f(a.high, b.high), _where(first, a, b).mask)


def _atan2(y: _Range, x: _Range, cut: _Range, radius: _Range) -> _Range:
    corners = np.broadcast_arrays(*(np.arctan2(p, q) for p in y[:2] for q in x[:2]))
    whole = (cut.low < cut.high) | ((_distance(*x[:2]) == 0) & (_distance(*y[:2]) == 0))
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    mask = x.mask | y.mask | cut.mask | radius.mask
    return _Range(np.where(whole, -np.pi, low), np.where(whole, np.pi, high), mask)


# From the limits of the argument, and whether it is doubtful: its own limits, and its own doubt.
_CAUSES: dict[str, Callable[[Term, Array, Array, Array], tuple[Array, Array, Array]]] = {
    "negative": _negative,
    "zero": _zero,
    "power": _power,
    "ln": _ln,
    "asin": _asin,
    **dict.fromkeys(_WAVES, _wave),
    **dict.fromkeys(("exp", "sinh", "cosh", "tanh", "atan", "erf"), _layer),
}
_COMBINATIONS: dict[str, Callable[..., _Range]] = {
    "add": lambda a, b: _Range(a.low + b.low, a.high + b.high, a.mask | b.mask),
    "multiply": _multiply,
    "where": _where,
    "max": _extreme(np.maximum),
    "min": _extreme(np.minimum),
    "atan2": _atan2,
}
