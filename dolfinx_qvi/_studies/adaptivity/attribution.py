"""Shares an error out to the cells whose refinement would lower it.

A smooth error is not mended where it shows, but where it arises.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodes import summed
from dolfinx_qvi._fem.spaces import function_like, is_lagrange, load, owned, owned_cell_count
from dolfinx_qvi._runtime.parallel import Array, dot, reduced
from dolfinx_qvi._studies.adaptivity.richer import RicherMap, RicherProblem
from dolfinx_qvi._studies.adaptivity.two_grid import RESPONSE_RTOL, TwoGrid

Source = tuple[float, Array]
"""A weight, and a pattern of any size over the owned cells."""


def spread(comm: MPI.Comm, square: float, sources: Sequence[Source]) -> Array:
    """Shares that add up to this, after the sources that have any weight."""
    sizes = [(weight, pattern, reduced(comm, pattern.sum())) for weight, pattern in sources]
    kept = [(weight, pattern / size) for weight, pattern, size in sizes if weight * size > 0]
    total = sum(weight for weight, _ in kept)
    return sum((square * weight / total * own for weight, own in kept), 0 * sources[0][1])


def charged(
    comm: MPI.Comm, squares: Array, local: Sequence[Array], known: Sequence[Source] = ()
) -> tuple[Array, Array]:
    """New shares with the same sum, and the part of them that the known sources have.

    Args:
        comm: The ranks.
        squares: Where the error of u shows.
        local: The local errors of u, and then those of any other fields, which bear the rest.
        known: Sources whose weights are the squares of the errors that they cause.
    """
    total, own = reduced(comm, squares.sum()), reduced(comm, local[0].sum())
    if own >= total:
        return local[0] * (total / own if own else 0.0), 0 * squares
    explained = min(sum(weight for weight, _ in known), total - own)
    by_sources = spread(comm, explained, [(0.0, squares), *known])
    # Where the error shows is the last resort.
    sources = [*((1.0, pattern) for pattern in local), (np.finfo(float).eps, squares)]
    rest = spread(comm, total - own - reduced(comm, by_sources.sum()), sources)
    return local[0] + by_sources + np.maximum(rest, 0), by_sources


def missed_data(
    richer: RicherProblem, grid: TwoGrid, solutions: Sequence[Array], square: float
) -> list[Source]:
    """For each equation, the errors of u that come of how its plain form samples the data.

    The richer form would leave the plain solution no residual for the plain test functions, if
    both saw the same data, but one that presses it into its bounds.

    Args:
        richer: The richer problem.
        grid: Its two-grid method.
        solutions: Those of its maps.
        square: That of the error of u.
    """
    maps, sources = richer.maps, []
    if not all(is_lagrange(inner.embedding.plain.function_space) for inner in maps):
        return []
    u = maps[-1]
    richer.hold(u.origin)
    load(maps[0].equation.unknown, maps[0].origin)
    for i, (inner, x, side) in enumerate(zip(maps, solutions, grid.sides[::-1], strict=True)):
        plain, r = inner.plain.equation, inner.equation.residual(inner.origin)
        missed = inner.embedding.restrict(r)
        defects = [0 * owned(own.embedding.plain) for own in maps]
        defects[i] = inner.plain.linear.free @ missed
        steps = grid.system.response(0 * defects[-1], defects, RESPONSE_RTOL)
        work = np.abs(defects[i] * steps[::-1][i])
        sources.append((grid.norm(u.embedding.up(steps[0])) ** 2, _by_cell(plain.unknown, work)))
        share, pattern = _lifting(inner, x - inner.origin, r, missed, side)
        sources.append((share * square, pattern))
    return sources


def _lifting(inner: RicherMap, error: Array, r: Array, missed: Array, side: Array) -> Source:
    """The share that loads which pull the plain solution off its bounds have in the work of r.

    The linear response, which holds the active nodes, is blind to them.
    """
    plain, smooth = inner.plain.equation, inner.embedding.down(error)
    work = missed * smooth * ~plain.fixed
    rough = dot(plain.comm, r * ~inner.equation.fixed, error - inner.embedding.up(smooth))
    whole = abs(rough) + reduced(plain.comm, np.abs(work).sum())
    pulls = np.maximum(-work, 0) * (side * missed > 0)
    share = reduced(plain.comm, pulls.sum()) / whole if whole else 0.0
    return share, _by_cell(plain.unknown, pulls)


def _by_cell(like: fem.Function, nodal: Array) -> Array:
    """Share each owned coefficient's number among the cells around it. Collective."""
    V = like.function_space
    dofs = Part.whole(V).dofs(slice(owned_cell_count(V.mesh)))
    many = owned(summed(like, dofs, np.ones(dofs.shape)))
    return function_like(like, nodal / np.maximum(many, 1), "shares").x.array[dofs].sum(axis=1)
