"""The errors of u and of the state, as each passes them on to the other.

Each equation alone may be nearly solved far from the solution, or far from solved very near it.
"""

from contextlib import ExitStack

from dolfinx_qvi._constraints.sources import Nonlocal
from dolfinx_qvi._errors import Interrupted, StepFailure
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._qvi.defect.iterate import reach
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array

STRONGEST = 1e6
"""The amplification at which feedback is cut off, so that a continuum of solutions has no error."""


def with_feedback(H: QVIMap, units: list[Array], accuracy: float) -> float | None:
    """The largest Newton correction, in these units of each part, or ``None`` if there is none.

    A user's map need not have a derivative that works, if the method needs none. Its differences
    then serve, unless it accepts no point nearby.
    """
    sources = [source for inner in H.maps() for source in inner.constraints.sources]
    maps = [source for source in sources if isinstance(source, Nonlocal)]
    failures = Exception if maps else StepFailure  # A user's map may raise anything.
    defect = _largest_move(H, units, accuracy, failures)
    if defect is None and maps:
        with ExitStack() as stack:
            for own in maps:
                stack.enter_context(own.by_differences())
            return _largest_move(H, units, accuracy, failures)
    return defect


def _largest_move(
    H: QVIMap, units: list[Array], accuracy: float, failures: type[Exception]
) -> float | None:
    unknowns = [inner.equation.unknown for inner in H.maps()]
    held = [owned(f).copy() for f in unknowns]
    try:
        moves = _newton_correction(H, held, accuracy)
    except Interrupted:
        raise
    except failures:
        return None
    finally:
        for f, values in zip(unknowns, held, strict=True):
            load(f, values)
        H.hold(held[-1])
    pairs = zip(H.maps(), moves, units, strict=True)
    return min(max(reach(inner.equation, move, own) for inner, move, own in pairs), 1.0)


def _newton_correction(H: QVIMap, held: list[Array], accuracy: float) -> list[Array]:
    point = H.evaluate(held[-1], accuracy, H.as_it_stands())
    rhs, state = point.image - point.x, point.data.state
    du = H.linearize(point).solve(rhs, accuracy, weight=1 - 1 / STRONGEST, corrected=True)
    return [state.x + point.data.step[1] - held[0], du] if state else [du]
