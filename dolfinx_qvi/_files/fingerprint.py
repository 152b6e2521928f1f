"""Tells models apart by what they compute, so that the way they are written does not matter."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, count, dot, mix, reduced

Fingerprint = list[tuple[float, float]]
Fields = Mapping[str, Array]

_SAME = 1e-11  # Of the terms: sums over millions of nodes differ by this with their order.
_SEEDS = {"u": 2, "state": 3}
_WIDTHS = 10.0, 400.0  # Of probes around zero, which meet laws that act only beyond a threshold.
_ASIDE = 1e-2  # At a solution the residuals are rounding errors, so probe this far from it.


def fixed_probes(H: QVIMap, keys: Fields, version: int) -> Fingerprint:
    """The fingerprint at values that are the same for every model."""
    noise = _noises(keys)
    probes = [{name: size * values for name, values in noise.items()} for size in (0.0, 1.0)]
    if version > 1:
        probes += [
            {name: w * (values - 0.5) * (values > 0) for name, values in noise.items()}
            for w in _WIDTHS
        ]
    return _fingerprint(H, keys, probes)


def probe_near(H: QVIMap, keys: Fields, iterate: Fields) -> Fingerprint:
    """The fingerprint near an iterate, where the laws that shape the solution do act."""
    probe = {n: iterate[n] * (1 + _ASIDE * (noise - 0.5)) for n, noise in _noises(keys).items()}
    return _fingerprint(H, keys, [probe]) + _grips(H)


def same_model(a: Fingerprint, b: Fingerprint) -> bool:
    """Whether two fingerprints agree up to round-off."""
    return len(a) == len(b) and all(
        abs(p - q) <= _SAME * max(m, n) or p == q for (p, m), (q, n) in zip(a, b, strict=True)
    )


def _fingerprint(H: QVIMap, keys: Fields, probes: Iterable[Fields]) -> Fingerprint:
    """Weighted sums of the residuals, bounds and boundary values, each with its terms' size."""
    x, sums = owned(H.problem.u).copy(), []
    states = [(T, owned(T).copy()) for T in H.unknowns[1:]]
    try:
        for probe in probes:
            H.hold(probe["u"])
            for T, _ in states:
                load(T, probe.get("state", 0.0))
            with H.at_rest():
                for name, values in _outputs(H, keys):
                    weights, finite = _noise(keys[name], 1), np.isfinite(values)
                    for terms in (np.where(finite, values, 0.0), 1.0 * ~finite):
                        sums.append(
                            (dot(H.comm, weights, terms), dot(H.comm, weights, np.abs(terms)))
                        )
    finally:
        H.hold(x)
        for f, values in states:
            load(f, values)
    return sums


def _grips(H: QVIMap) -> Fingerprint:
    """The coefficients of a damped body's friction. It is at rest, so no probe feels them."""
    if H.drag is None:
        return []
    sums = (reduced(H.comm, np.arctan(own).sum()) for own in H.obstacle.constraints.frictions())
    return [(own, own) for own in sums]


def _noises(keys: Fields) -> dict[str, Array]:
    return {name: _noise(words, _SEEDS[name]) for name, words in keys.items()}


def _noise(keys: Array, seed: int) -> Array:
    """A coefficient without a node has the key 0, and takes no part."""
    return (keys != 0) * (0.25 + 0.5 * mix(keys + np.uint64(seed)).astype(float) / 2.0**64)


def _outputs(H: QVIMap, keys: Fields) -> Iterator[tuple[str, Array]]:
    for name, inner in (("u", H.obstacle), ("state", H.state)):
        if inner is None or name not in keys:
            continue
        with np.errstate(all="ignore"):
            yield from ((name, values) for values in _of_one(inner))


def _of_one(inner: SolutionMap) -> list[Array]:
    """A law that is a box in some coordinates counts in those, and any other by its projection."""
    equation, constraints = inner.equation, inner.constraints
    x = owned(equation.unknown).copy()
    residual = undefined = np.full(len(x), np.nan)
    with suppress(StepFailure):
        residual = equation.residual(x)
    boundary, is_defined = equation.with_boundary_values(undefined), True
    try:
        law = constraints.law(x, afresh=True)
    except Exception:  # An ObstacleMap or a distance need not accept a probe.
        law, is_defined = constraints.absent(x), False
    coordinates = None if law.is_curved else law.as_box(constraints.bounds.bounded())
    if count(equation.comm, coordinates is None) or coordinates is None:
        return [residual, boundary, law.box.lower, law.box.upper, law.arrested(x, x)]
    box, into, back = coordinates
    limits = [box.lower, box.upper] if is_defined else [undefined, undefined]
    return [back.operator.transposed()(residual), into.operator(boundary), *limits]
