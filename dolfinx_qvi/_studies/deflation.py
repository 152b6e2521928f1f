"""Newton's method on a residual that is deflated at the known solutions, and so finds others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._outer.methods import Method
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.run import Run, Step
from dolfinx_qvi._qvi.monolithic import Monolithic, Trial
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.pacing import BETTER, Stall
from dolfinx_qvi._runtime.parallel import Array

_PATIENCE = 6  # Steps that may go by without a better merit.
_NO_DISTANCE = 1e-30  # Keeps a start exactly on a pole from dividing by zero.
_SHORTENED = 1, 0.5, 0.25  # A deflated step that must be cut further has lost its purpose.


@dataclass(frozen=True, kw_only=True)
class Deflated(Method):
    """Newton's method for M(x)R(x), with M the product of 1 + (scale / ‖x − root‖)².

    The step is a multiple of the undeflated one, so it needs no other linear system.
    """

    roots: list[Array]
    scale: float

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        stall = Stall(BETTER)
        while True:
            rho = run.forcing_term("adaptive", point)
            z = run.correction(point, rho, verify=False)
            t, factor = _deflated(run.H.norm, point.x, z, self.roots, self.scale)
            if stall.note(factor * point.residual_norm) > _PATIENCE:
                raise _no_fall()
            step = _feasible_step(run, point, t * z, rho)
            if abs(t - 1) > 1:
                # The step has multiplied the part of the error that H damps by 1 − t.
                step = Step(run.evaluate(step.point.image, step.point), "newton", rho)
            yield step
            point = step.point


def deflated_step(newton: Monolithic, H: QVIMap, deflation: Deflated, trial: Trial) -> Trial:
    """The same for a plain VI, whose H is constant and has only the solution that is downhill."""
    (x,), (z,) = trial.fields, newton.step(newton.system(trial), trial)
    t = _deflated(H.norm, x, z, deflation.roots, deflation.scale)[0] if H.norm(z) else 1.0
    return newton.trial([x + t * z], trial.sides)


def _deflated(
    norm: Callable[[Array], float], x: Array, z: Array, roots: list[Array], scale: float
) -> tuple[float, float]:
    """The multiple of the Newton step z that deflation takes from x, and M(x)."""
    size, factor, slope = norm(z), 1.0, 0.0
    for root in roots:
        offset = x - root
        distance = max(norm(offset), _NO_DISTANCE * scale)
        along = offset / distance
        cosine = (norm(along + z / size) ** 2 - 2) / 2 if size else 0.0
        pole = (scale / distance) ** 2
        factor *= 1 + pole
        slope -= 2 * pole / (1 + pole) * cosine * size / distance
    if not size or slope == 1:
        raise _no_fall()
    t = 1 / (1 - slope)
    return t * min(1, 2 * scale / abs(t * size)), factor


def _no_fall() -> StepFailure:
    return StepFailure("stalled", "the deflated residual does not fall")


def _feasible_step(run: Run, point: Point, z: Array, rho: float) -> Step:
    for t in _SHORTENED:
        try:
            return Step(run.evaluate(point.x + t * z, point), "newton", rho)
        except StepFailure:
            continue
    raise StepFailure("stalled", "H is not defined along the deflated step")
