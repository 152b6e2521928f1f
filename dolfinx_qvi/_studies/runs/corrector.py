"""Points of a branch of solutions, their tangents, and how far each is from a kink.

A *place* is one array: the owned coefficients of the unknowns, and then on each rank the parameter.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._errors import StepFailure, UndefinedError
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._qvi.judge import each_equation
from dolfinx_qvi._qvi.monolithic import Arrays, Converged, Monolithic, Trial
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.stepping import SteppingSolver
from dolfinx_qvi._runtime.parallel import Array, count, smallest
from dolfinx_qvi._runtime.precision import ROUNDING, TWO_DIGITS
from dolfinx_qvi._studies.runs.metric import Metric
from dolfinx_qvi._studies.runs.parameter import Parameter

# The derivative by the parameter is a difference, since that may be anywhere: in Dirichlet values,
# in a map or in a callable. Its step is this share of the first one, and of the parameter itself.
_OF_THE_STEP, _OF_THE_VALUE = 1e-5, 1e-9
_MOST_STEPS = 25  # A free boundary moves by one cell in each.
_SETBACKS = 1  # One step may overshoot. After a second, a shorter predictor is the cheaper remedy.
_ALONG = 1e-4  # Of a step, for the rates of the margins. Their rounding is that of the fields.
_STILL = 10 * ROUNDING / _ALONG  # A rate below this is that rounding.
_TOGETHER = 1e-6  # Of a step: conditions that switch this near each other do so at one kink.
_PIVOTS = 30  # Changes of the active sets, in the search for the way out of a kink.


@dataclass(frozen=True)
class Found:
    """A solution for some active sets, which the judge has yet to see.

    Attributes:
        place: Where it lies.
        converged: How it was reached.
        tangent: The change of the place with the parameter.
    """

    place: Array
    converged: Converged
    tangent: Array

    @property
    def sides(self) -> list[Array]:
        """The active sets."""
        return self.converged.trial.sides


class Kink(NamedTuple):
    """The next one along a move: at which multiple of that, and the margins that vanish there."""

    reach: float
    flags: list[Array]


class Corrector:
    """Its methods are collective, move the parameter, and may raise ``StepFailure``.

    Args:
        solver: That of the run.
        H: Its map.
        parameter: What it moves.
        step: A usual step of that, in a direction in which the problem is defined.
    """

    def __init__(
        self, solver: SteppingSolver, H: QVIMap, parameter: Parameter, step: float
    ) -> None:
        self._solver, self._H, self._parameter, self._step = solver, H, parameter, step
        self._newton = Monolithic(solver, H)
        self._whence: Array | None = None
        self.comm, self._starts = H.comm, np.cumsum([len(owned(f)) for f in H.unknowns])

    def fields(self, place: Array) -> list[Array]:
        """Views of the unknowns' parts."""
        return np.split(place, self._starts)[:-1]

    def products(self, a: Array, b: Array) -> Array:
        """The Euclidean product of two moves in each field, and in the parameter."""
        return np.append(self._newton.products(self.fields(a), self.fields(b)), a[-1] * b[-1])

    def sizes(self, move: Array) -> Array:
        """Likewise the lengths of one."""
        return np.append(self._newton.sizes(self.fields(move)), abs(move[-1]))

    def differ(self, sides: Arrays, others: Arrays) -> bool:
        """Whether two lists of active sets do."""
        return self._newton.differ(sides, others)

    def depart_from(self, place: Array) -> None:
        """From now on, no way from there may cross a wall."""
        self._whence = self.fields(place)[0]
        self._newton = Monolithic(self._solver, self._H, self._whence)

    def present(self) -> Found:
        """From the problem's own values, for the present parameter."""
        self._move_to(value := self._parameter.value)
        trial = self._newton.present()
        return self.corrected(_place(trial.fields, value), trial.sides)

    def corrected(
        self,
        start: Array,
        sides: Arrays,
        across: tuple[Metric, Array] | None = None,
        *,
        switches: bool = True,
    ) -> Found:
        """The solution in the plane through the start ``across`` a move, or for its parameter."""
        newton, tangent, value = self._newton, start, float(start[-1])

        def advance(trial: Trial) -> Trial:
            nonlocal tangent, value
            step, tangent = self._linearized(trial, value)
            if across is not None:
                metric, move = across
                off = _place(trial.fields, value) + step - start
                with np.errstate(all="ignore"):
                    step = (
                        step - np.divide(metric.dot(move, off), metric.dot(move, tangent)) * tangent
                    )
                if not np.isfinite(step[-1]):
                    raise StepFailure("singular", "the branch runs along the plane of the step")
            place = _place(trial.fields, value) + step
            value = float(place[-1])
            return self.trial(place, trial.sides)

        first = self.trial(start, sides)
        found = newton.converge(
            first, advance, most_steps=_MOST_STEPS, setbacks=_SETBACKS, switches=switches
        )
        return Found(_place(found.trial.fields, value), found, tangent)

    def downhill(self, start: Array) -> Found | None:
        """That which an ordinary solve finds for its parameter. It moves free boundaries fast."""
        self._parameter.set(float(start[-1]))
        for f, x in zip(self._H.unknowns, self.fields(start), strict=True):
            load(f, x)
        if self._H.obstacle.constraints.can_be_passed and self._whence is not None:
            load(self._H.problem.u, self._whence)
        return self.present() if self._solver.attempt(briefly=True).converged else None

    def tangent(self, place: Array, sides: Arrays) -> Array:
        """That of the equations at a place which need not solve them."""
        return self._linearized(self.trial(place, sides), float(place[-1]))[1]

    def trial(self, place: Array, sides: Arrays) -> Trial:
        """The equations there."""
        self._move_to(float(place[-1]))
        return self._newton.trial(self.fields(place), sides)

    def verdict_on(self, found: Found) -> Outcome:
        """The judge's. The problem is left at that place."""
        self._move_to(float(found.place[-1]))
        return self._newton.verdict_on(found.converged)

    def confirmed(self) -> Outcome:
        """The verdict on the problem's own values, polished, if they are nearly a solution."""
        self._move_to(self._parameter.value)
        if not each_equation(self._H, TWO_DIGITS).passed:
            raise StepFailure("refused", "the problem holds no solution")
        return self.verdict_on(self.present())

    def kink(self, place: Array, sides: Arrays, move: Array) -> Kink:
        """The first on a straight line. Its reach is negative if it has been passed."""
        margins, rates = self._rates(place, sides, move)
        reaches = [
            np.divide(margin, -rate, out=np.full(rate.shape, np.inf), where=rate < -_STILL)
            for margin, rate in zip(margins, rates, strict=True)
        ]
        reach = min(smallest(self._H.comm, own) for own in reaches)
        return Kink(reach, [own <= reach + _TOGETHER for own in reaches])

    def way_out(
        self, place: Array, sides: Arrays, flags: Arrays, metric: Metric
    ) -> tuple[Arrays, Array]:
        """The active sets beyond a kink, and a tangent along which their margins stay positive.

        Of several conditions that reach their limits together, only some may have to switch.
        """
        comm, newton = self._H.comm, self._newton
        trial = newton.switched(self.trial(place, sides), flags)
        for _ in range(_PIVOTS):
            tangent = self._linearized(trial, float(place[-1]))[1]
            tangent = tangent * (TWO_DIGITS / metric.norm(tangent))
            rates = self._rates(place, trial.sides, tangent)[1]
            new = [own & (a != b) for own, a, b in zip(flags, trial.sides, sides, strict=True)]
            opening = sum(rate[own].sum() for rate, own in zip(rates, new, strict=True))
            sign = 1.0 if comm.allreduce(float(opening)) >= 0 else -1.0
            wrong = [own & (sign * rate < -_STILL) for own, rate in zip(flags, rates, strict=True)]
            if not count(comm, [own.any() for own in wrong]):
                return trial.sides, sign * tangent
            trial = newton.switched(self.trial(place, trial.sides), wrong)
        raise StepFailure("stalled", "no way leads out of a kink")

    def _rates(self, place: Array, sides: Arrays, move: Array) -> tuple[list[Array], list[Array]]:
        there, here = (
            self._newton.margins(self.trial(at, sides)) for at in (place + _ALONG * move, place)
        )
        with np.errstate(invalid="ignore"):
            changes = [(b - a) / _ALONG for a, b in zip(here, there, strict=True)]
        return here, [np.where(np.isfinite(own), own, 0.0) for own in changes]

    def _linearized(self, trial: Trial, value: float) -> tuple[Array, Array]:
        """The Newton step for this value, and the tangent."""
        newton, shift = self._newton, np.copysign(_OF_THE_VALUE * value, self._step)
        beside = value + _OF_THE_STEP * self._step + shift
        shifted = self.trial(_place(trial.fields, beside), trial.sides)
        self._move_to(value)
        system = newton.system(trial)
        slopes = (move / (beside - value) for move in newton.step(system, shifted, trial))
        return _place(newton.step(system, trial), 0.0), _place(slopes, 1.0)

    def _move_to(self, value: float) -> None:
        self._parameter.set(value)
        try:
            self._H.refresh()
        except UndefinedError as error:
            raise StepFailure("not_finite", str(error)) from None


def _place(fields: Iterable[Array], value: float) -> Array:
    return np.concatenate([*fields, [value]])
