"""Carries a free boundary a long way, by a few steps with a rising penalty."""

import math

import numpy as np

from dolfinx_qvi._inner.complementarity import Complementarity
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.sweeps import sweep
from dolfinx_qvi._runtime.parallel import Array, count, smallest

_FAR = 3.0  # Beyond this many cells, the path moves a free boundary faster than active sets do.
_SHRINKAGE = 3.0  # One Newton step keeps up with a reach that falls by this factor.
_RTOL = 0.05  # One digit is enough, but with a lumped penalty the cycle underestimates the error.
_WIDEST = 0.25  # A free boundary has at most this share of the contact set's width to go.


def distance_to_go(equation: Equation, lcp: Complementarity, wanted: Array, trust: bool) -> float:
    """How far the free boundary has to go, or 0 if active-set steps will get it there.

    Args:
        equation: Gives the size of the cells around each node.
        lcp: The problem, after an active-set step.
        wanted: The active set that the next step would have.
        trust: Whether to believe the forces, or to assume the worst.
    """
    comm, side, law = lcp.comm, lcp.side, lcp.law
    root = 1 / equation.unknown.function_space.mesh.topology.dim

    def mean(values: Array) -> float:
        return comm.allreduce(float(values.sum())) / max(comm.allreduce(len(values)), 1)

    wrong, mass = wanted != side, law.by_condition(equation.mass)
    now, relaxed = law.values(lcp.d), law.values(law.snap(lcp.relaxed(), None))
    spacing = mean(mass[wrong] ** root)
    extent = comm.allreduce(float(mass[wrong | (side != 0)].sum())) ** root
    cells = _WIDEST * extent / spacing
    pressed = (relaxed != now) & ~wrong & (side != 0)
    if trust and count(comm, pressed):
        # In units of the contact force on one node, the pull at a free boundary grows with
        # its distance from the right one, and the penetration with the square of it.
        push = np.abs(relaxed - now)
        unit = math.exp(mean(np.log(push[pressed])))
        depth = np.abs(relaxed - law.limits.clip(relaxed))[wrong & (side == 0)]
        pull = mean(push[wrong & (side != 0)])
        cells = min(cells, max(pull / unit, (mean(depth) / unit) ** 0.5))
    return cells * spacing if cells > _FAR else 0.0


def follow(equation: Equation, lcp: Complementarity, reach: float) -> None:
    """Take one Newton step for each of a rising sequence of penalties.

    A penalty lets the solution sink into the obstacle over a length ``reach``, so a step can move
    the free boundary that far. Shifting it by the multiplier keeps what is already right.
    """
    law, matrix, floating = lcp.law, lcp.linear.matrix, equation.floating
    spacing = equation.mass ** (1 / equation.unknown.function_space.mesh.topology.dim)
    stiffness = law.alike(matrix.stiffness) * spacing**2
    held = lcp.fixed | ~((stiffness > 0) | (spacing == 0))
    spacing, stiffness, movable = map(law.by_condition, (spacing, stiffness, ~held))
    multiplier = law.forces(lcp.side, lcp.r)
    multiplier *= movable & (lcp.side * multiplier > 0)
    weight = stiffness / reach**2 + np.finfo(float).tiny
    while True:
        # The last step's springs say where they still hold. By the stiffer ones, the solution
        # would have left a ridge altogether.
        values = law.values(lcp.d)
        side = law.limits.side(values + multiplier / weight)
        # A step may lift the solution off everywhere. The next one then lets it sink back.
        watched = side != 0 if count(lcp.comm, side) else movable
        if reach < smallest(lcp.comm, spacing[watched & (spacing > 0)]):
            break
        lcp.meter.step(lcp.linear.name, penalty=True)
        weight = stiffness / reach**2 + np.finfo(float).tiny
        rates, shifted = weight * (side != 0), values + multiplier / weight
        force, springs = rates * (shifted - law.limits.snap(shifted, side)), law.springs(rates)
        free = floating.pinned(matrix, law.free(None, held), lcp.x, lcp.drive, springs)
        if floating and floating.unheld(matrix, free, springs).shape[1]:
            break
        lcp.linear.restrict(free, springs.stiffness)
        step = lcp.linear.solve(lcp.r + law.spread(force), _RTOL)
        lcp.move_to(lcp.d - step)
        multiplier = force - rates * law.values(step)
        multiplier *= multiplier * side > 0
        reach /= _SHRINKAGE
    sweep(lcp)
