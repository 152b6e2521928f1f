"""Tells models apart by what they compute, so that the way they are written does not matter."""

from collections.abc import Iterator, Mapping

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._runtime.parallel import Array, dot, mix
from dolfinx_qvi._solver.qvi_map import QVIMap

Fingerprint = list[tuple[float, float]]
_SAME = 1e-11  # Of the terms: sums over millions of nodes differ by this with their order.


def fingerprint(H: QVIMap, keys: Mapping[str, Array]) -> Fingerprint:
    """Weighted sums of the residuals, bounds and boundary values, each with its terms' size."""
    x, sums = owned(H.problem.u).copy(), []
    for amplitude in (0.0, 1.0):
        for name, values in _probes(H, keys, amplitude):
            weights, finite = _noise(keys[name], 1), np.isfinite(values)
            for terms in (np.where(finite, values, 0.0), 1.0 * ~finite):
                sums.append((dot(H.comm, weights, terms), dot(H.comm, weights, np.abs(terms))))
    H.show(x)
    return sums


def same_model(a: Fingerprint, b: Fingerprint) -> bool:
    """Whether two fingerprints agree up to round-off."""
    return len(a) == len(b) and all(
        abs(p - q) <= _SAME * max(m, n) for (p, m), (q, n) in zip(a, b, strict=True)
    )


def _noise(keys: Array, seed: int) -> Array:
    return 0.25 + 0.5 * mix(keys + np.uint64(seed)).astype(float) / 2.0**64


def _probes(H: QVIMap, keys: Mapping[str, Array], amplitude: float) -> Iterator[tuple[str, Array]]:
    H.show(amplitude * _noise(keys["u"], 2))
    if H.state is not None:
        load(
            H.state.equation.unknown,
            amplitude * _noise(keys["state"], 3) if "state" in keys else 0.0,
        )
    for name, part in (("u", H.obstacle), ("state", H.state)):
        if part is None or name not in keys:
            continue
        equation, x = part.equation, owned(part.equation.unknown).copy()
        try:
            residual = equation.residual(x)
        except StepFailure:
            residual = np.full(len(x), np.nan)
        boundary = equation.with_boundary_values(np.full(len(x), np.nan))
        box = part.bounds.evaluate()
        yield from ((name, values) for values in (residual, boundary, box.lower, box.upper))
