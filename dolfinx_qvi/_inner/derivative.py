"""The Newton derivative of a solution map."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._constraints.constraints import Constraints, Sensitivity
from dolfinx_qvi._constraints.law import Solution, plus
from dolfinx_qvi._constraints.sources import Pointwise
from dolfinx_qvi._inner.huber import Huber
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING


@dataclass(frozen=True)
class Derivative:
    """The change δx = Σ lift[i] δi + Πy, for the inputs i.

    The lift moves the active conditions with their limits, and y restores the equation in the
    free directions: ``solver``'s operator times y equals −Π Σ (K lift[i] + coupling[i]) δi.

    Attributes:
        solver: Holds K, with any curvature of the constraints, and Π.
        lift: By input.
        coupling: By input.
        sensitivities: Those that the two are made of, beside the equation's own coupling.
        defect: Minus the residual that the inexact solve left in the free directions.
        thin: Whether a constraint holds only on facets, edges or vertices.
    """

    solver: RestrictedSolver
    lift: dict[str, Operator]
    coupling: dict[str, Operator]
    sensitivities: list[Sensitivity]
    defect: Array
    thin: bool


def derivative_at(
    solution: Solution,
    loaded: Array,
    constraints: Constraints,
    linear: RestrictedSolver,
    penalty: Huber | None,
    update_jacobian: Callable[[], None],
) -> Derivative:
    """That at a solution with these ``loaded`` conditions, for the present inputs."""
    equation, law, x = constraints.site.equation, solution.law, solution.x
    sensitivities = constraints.sensitivities(solution, loaded)
    free = law.free(solution.side, equation.fixed)
    lift, turning = {}, {}
    for name, f in constraints.site.inputs.items():
        lift[name] = turning[name] = Operator()
        with equation.assembler.context.meter.phase("bounds"):
            sources = dict.fromkeys(own.source for own in sensitivities)
            slopes = {source: source.derivative(f) for source in sources}
        for own in sensitivities:
            slope = slopes[own.source]
            lift[name], turning[name] = (
                lift[name] + own.lift @ slope,
                turning[name] + own.force @ slope,
            )
        is_pointwise = all(isinstance(source, Pointwise) for source in constraints.sources)
        if f is equation.unknown and is_pointwise and not penalty:
            # A bound that follows its own unknown node by node must stay off the free nodes,
            # or the Newton system's first diagonal block could vanish there.
            if lift[name] and f.ufl_shape:
                side, value_size = solution.side.copy(), f.function_space.value_size
                held = free.complement.operator @ lift[name]
                side[: len(x)][_in_circles(held, solution, value_size)] = 0
                free = law.free(side, equation.fixed)
            lift[name] = free.complement.operator @ lift[name]
        if free.stiffness is not None:
            turning[name] = turning[name] + free.stiffness.operator @ lift[name]
    equation.curve(law.curvature(solution.side, solution.residual))
    update_jacobian()
    springs, defect = None, plus(solution.residual, law.drag(solution.side, x))
    if penalty:
        springs, defect = penalty.springs(x), defect + penalty.force(x)
    if constraints:
        load = plus(defect, law.resistance(solution.side, solution.residual))
        free = equation.floating.pinned(linear.matrix, free, x, load, springs)
    linear.restrict(free, springs.stiffness if springs else None)
    coupling = {name: equation.coupling(name) + own for name, own in turning.items()}
    defect = -(free.tests @ defect)
    return Derivative(linear, lift, coupling, sensitivities, defect, constraints.is_thin)


def _in_circles(lift: Operator, solution: Solution, longest: int) -> Array:
    """The weakest row of each circle of bounds that follow one another, as regimes may.

    Nothing determines the rows of a circle. With one of them taken as free, the step leads to
    a subsolution, from which Newton's method rises without closing a circle again.
    """
    reach, force = np.ones(len(solution.x)), np.abs(solution.residual)
    least = force
    for _ in range(longest + 1):
        reach, least = lift(reach), np.minimum(least, lift(least))
    return (np.abs(reach - 1) <= ROUNDING) & (force <= least * (1 + ROUNDING))
