"""The semismooth Newton method on all equations at once.

S and Φ go downhill, and so cannot find a solution at which their own equation is unstable. This
method has no such leaning, but needs a good start. Its lists come in the order of the unknowns.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._constraints.law import Solution, plus
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import load
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._outer.monitor import Record
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.verdict import TRUSTED
from dolfinx_qvi._qvi.newton_system import NewtonSystem
from dolfinx_qvi._qvi.qvi_map import Evaluation, QVIMap
from dolfinx_qvi._qvi.stepping import SteppingSolver
from dolfinx_qvi._runtime.pacing import HALVED
from dolfinx_qvi._runtime.parallel import Array, count, dot
from dolfinx_qvi._runtime.precision import ROUNDING

Arrays = Sequence[Array]

_ACCURACY = 1e-9  # Near a fold, a step is the small difference of two long ones.
_QUIET = 1e-4  # Beside this share of another field, the rounding of a field at rest is small.
# Of a field's size: the move that the rounding of a row calls for, with a margin. Nothing this
# small is a reason to switch a condition, or to take another step.
_NOISE = 10 * ROUNDING


@dataclass(frozen=True)
class Trial:
    """The equations at some values of the unknowns, which need not keep their active sets.

    Attributes:
        solutions: The values, with their residuals, active sets and laws.
        lifts: The moves onto the active limits and the Dirichlet values.
        left: The residuals, less what those limits bear.
    """

    solutions: Sequence[Solution]
    lifts: Arrays
    left: Arrays

    @property
    def fields(self) -> list[Array]:
        """The values."""
        return [own.x for own in self.solutions]

    @property
    def sides(self) -> list[Array]:
        """The active sets."""
        return [own.side for own in self.solutions]

    def point(self, residual_norm: float = 0.0, size: float = 0.0) -> Point:
        """As one of H."""
        obstacle, state = [*self.solutions, None][:2]
        assert obstacle is not None
        x = obstacle.x
        return Point(x, x, residual_norm, size, Evaluation(x, state, obstacle))


class Converged(NamedTuple):
    """The end of an iteration, with its records and the last step of u."""

    trial: Trial
    history: list[Record]
    last_step: Array


class Monolithic:
    """Its methods are collective, use the present data, and overwrite the problem's unknowns.

    Args:
        solver: Has it judged.
        H: Its map.
        whence: Values of u from which the way to any trial must not cross a wall.
    """

    def __init__(self, solver: SteppingSolver, H: QVIMap, whence: Array | None = None) -> None:
        self._solver, self._H, self._maps = solver, H, H.maps()[::-1]
        self._whence = whence

    def present(self) -> Trial:
        """That of the problem's own values, with the active sets that their residuals suggest."""
        found = self._H.as_it_stands().data
        solutions = [own for own in (found.obstacle, found.state) if own]
        return self.trial([own.x for own in solutions], [own.side for own in solutions])

    def trial(self, fields: Arrays, sides: Arrays) -> Trial:
        """That of these values and active sets."""
        self._H.hold(fields[0])
        for f, x in zip(self._H.unknowns[1:], fields[1:], strict=True):
            load(f, x)
        solutions = []
        for inner, x, side in zip(self._maps, fields, sides, strict=True):
            constraints, r = inner.constraints, inner.equation.residual(x)
            whence = self._whence if constraints.can_be_passed else None
            law = constraints.law(x if whence is None else whence).at(x, r)
            constraints.admissible(law, inner.equation.with_boundary_values(x))
            solutions.append(Solution(x, r, law.possible(side), law))
        return self._of(solutions)

    def _of(self, solutions: Sequence[Solution]) -> Trial:
        lifts, left = [], []
        solutions = [inner.faced(own) for inner, own in zip(self._maps, solutions, strict=True)]
        for inner, own in zip(self._maps, solutions, strict=True):
            equation, law, side, r = inner.equation, own.law, own.side, own.residual
            x = equation.with_boundary_values(own.x)
            x = np.where(equation.fixed, x, law.snap(x, side))
            lifts.append(x - own.x)
            left.append(plus(r + law.spread(law.forces(side, r)), law.drag(side, x)))
        return Trial(solutions, lifts, left)

    def margins(self, trial: Trial) -> list[Array]:
        """How far each condition is from switching, at its lower limit and at its upper.

        That is its gap, or the move that its force would cause, relative to the size of its field.
        """
        found = []
        for inner, own in zip(self._maps, trial.solutions, strict=True):
            equation, law, side = inner.equation, own.law, np.sign(own.side)
            values, limits = law.values(own.x), law.limits
            stiffness = law.by_condition(law.alike(inner.linear.matrix.stiffness))
            borne = (
                side * law.forces(own.side, own.residual) / np.where(stiffness > 0, stiffness, 1.0)
            )
            margins = np.where(side == 0, [values - limits.lower, limits.upper - values], np.inf)
            margins = np.where(side == np.array([[-1], [1]]), borne, margins)
            margins[:, : len(own.x)][
                :, equation.fixed | (law.box.shut & (side[: len(own.x)] != 0))
            ] = np.inf
            sizes = [size or 1.0 for size in equation.sizes(own.x)]
            found.append(margins / law.by_condition(equation.spread(sizes)))
        return found

    def switched(self, trial: Trial, flags: Arrays) -> Trial:
        """The same values, with the conditions switched whose margins are flagged."""
        solutions = []
        for inner, own, (low, high) in zip(self._maps, trial.solutions, flags, strict=True):
            side = np.where(low | high, (own.side == 0) * np.where(high, 1, -1), own.side)
            at = own.x, own.residual, inner.linear.matrix.stiffness
            solutions.append(replace(own, side=own.law.graded(side.astype(np.int8), *at)))
        return self._of(solutions)

    def differ(self, sides: Arrays, others: Arrays) -> bool:
        """Whether two lists of active sets do."""
        return count(self._H.comm, [(a != b).any() for a, b in zip(sides, others, strict=True)]) > 0

    def updated(self, trial: Trial) -> Trial:
        """With the active sets that its margins call for."""
        return self.switched(trial, [margins < -_NOISE for margins in self.margins(trial)])

    def system(self, trial: Trial) -> NewtonSystem:
        """The linearisation. It is valid until the next."""
        for inner in self._maps:
            self._H.context.meter.step(inner.equation.name)
        return self._H.linearize(trial.point())

    def step(self, system: NewtonSystem, trial: Trial, base: Trial | None = None) -> list[Array]:
        """The Newton step or, with a ``base``, by how much it differs from that one's."""
        lifts, left = trial.lifts, trial.left
        if base is not None:
            lifts = [a - b for a, b in zip(lifts, base.lifts, strict=True)]
            left = [a - b for a, b in zip(left, base.left, strict=True)]
        return system.correction(lifts, left, _ACCURACY)

    def converge(
        self,
        trial: Trial,
        advance: Callable[[Trial], Trial],
        *,
        most_steps: int,
        setbacks: int,
        switches: bool = True,
    ) -> Converged:
        """Take steps until they are below the tolerance, or only rounding.

        Args:
            trial: The start.
            advance: Takes one step, and keeps the active sets.
            most_steps: The most of them.
            setbacks: The most that may be no shorter than the last, for the same active sets.
            switches: Whether the active sets follow the margins.
        """
        H, started, history, before = self._H, time.perf_counter(), list[Record](), math.inf
        trial, seen = self.updated(trial) if switches else trial, set[int]()
        for iteration in range(most_steps):
            new = advance(trial)
            moves = [b - a for a, b in zip(trial.fields, new.fields, strict=True)]
            size = self._relative(moves, trial, new)
            norm, seconds = H.reported_norm(moves[0]), H.comm.bcast(time.perf_counter() - started)
            moved, kind = (history[-1].residual_norm, "newton") if history else (0.0, "start")
            history.append(Record(iteration, norm, moved, kind, None, seconds))
            self._solver.report(history[-1])
            trial = self.updated(new) if switches else new
            has_switched = self.differ(trial.sides, new.sides)
            is_stuck = HALVED * before < size <= TRUSTED
            is_small = size <= self._solver.rtol or (is_stuck and self._is_noise(new))
            # Nodes that touch without a force may switch for ever, but by tiny steps.
            if is_small and (not has_switched or before <= TRUSTED):
                return Converged(new, history, moves[0])
            if has_switched:
                mark = H.comm.allreduce(hash(tuple(side.tobytes() for side in trial.sides)))
                setbacks, seen = setbacks - (mark in seen), seen | {mark}
            else:
                setbacks -= not size < before
            if setbacks < 0:
                break
            before = size if not has_switched or is_small else math.inf
        raise StepFailure("stalled", "Newton's method does not converge")

    def verdict_on(self, found: Converged) -> Outcome:
        """Put the values exactly within their limits, and have them judged."""
        H, trial = self._H, found.trial
        fields = [
            np.where(inner.equation.fixed, own.x + lift, own.law.clip(own.x + lift))
            for inner, own, lift in zip(self._maps, trial.solutions, trial.lifts, strict=True)
        ]
        trial = self.trial(fields, trial.sides)
        solutions = [
            replace(
                own,
                side=own.law.with_shut(
                    own.side, own.residual, own.law.box.shut & ~inner.equation.fixed
                ),
            )
            for inner, own in zip(self._maps, trial.solutions, strict=True)
        ]
        point = replace(trial, solutions=solutions).point(
            H.norm(found.last_step), H.norm(fields[0])
        )
        return self._solver.verdict_on(point, found.history)

    def products(self, a: Arrays, b: Arrays) -> Array:
        """The Euclidean product of two moves in each field."""
        triples = zip(self._maps, a, b, strict=True)
        comm = self._H.comm
        return np.array(
            [dot(comm, x[f], y[f]) for own, x, y in triples for f in own.equation.fields]
        )

    def sizes(self, move: Arrays) -> Array:
        """Its length in each field, but none so small beside another's energy as to be noise."""
        sizes, first = self.products(move, move) ** 0.5, 0
        for inner in self._maps:
            own = sizes[first : (first := first + len(inner.equation.fields))]
            if len(own) > 1:
                roots = np.sqrt(inner.equation.sizes(inner.linear.matrix.stiffness))
                floors = _QUIET * (own * roots).max() / np.where(roots > 0, roots, np.inf)
                np.maximum(own, floors, out=own)
        return sizes

    def _is_noise(self, trial: Trial) -> bool:
        """Whether the residuals are only rounding. Just beyond a fold, steps are short too."""
        moves = []
        for inner, left in zip(self._maps, trial.left, strict=True):
            stiffness = inner.linear.matrix.stiffness
            moves.append(
                inner.linear.free.tests @ left / np.where(stiffness > 0, stiffness, np.inf)
            )
        return self._relative(moves, trial, trial) <= _NOISE

    def _relative(self, moves: Arrays, old: Trial, new: Trial) -> float:
        sizes = np.maximum(self.sizes(old.fields), self.sizes(new.fields))
        shares = self.products(moves, moves) ** 0.5 / np.where(sizes > 0, sizes, np.inf)
        return float(shares.max()) if np.isfinite(shares).all() else math.inf
