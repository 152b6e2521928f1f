"""The geometry behind the constraints, on random polytopes, against SciPy and dense algebra."""

import bodies
import numpy as np
import pytest
from scipy.optimize import linprog, nnls
from support import WORLD, square

import dolfinx_qvi as qvi
from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.polyhedra import Group, Polyhedra
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal, Blocks, Projector
from dolfinx_qvi._petsc.context import Context


def random_law(seed, width, planes, native, nodes=40):
    """Each node has some bounds, fixed entries and planes, and room around a point of its own."""
    random, size = np.random.default_rng(seed), nodes * width
    inside = random.normal(size=size)
    lower, upper = (
        np.where(random.random(size) < 0.4, inside + sign * random.random(size), sign * np.inf)
        for sign in (-1, 1)
    )
    rows, normals = (
        random.permutation(size).reshape(nodes, width),
        random.normal(size=(nodes, planes, width)),
    )
    normals[::5, -1] = np.eye(width)[0]  # Such a plane may repeat a bound.
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    equal = (np.arange(planes) == 0) & (seed % 2 == 1)
    levels = (
        np.einsum("kpi,ki->kp", normals, inside[rows]) + random.random((nodes, planes)) * ~equal
    )
    group = Group(rows, slice(size, size + nodes * planes), normals, levels, equal)
    fixed = random.random(size) < 0.15
    z = np.where(fixed, inside, inside + 3 * random.normal(size=size))
    return Polyhedra(Box(lower, upper), [group], fixed, 0.0, native), z


@pytest.mark.parallel
@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("seed", "width", "planes"), [(0, 2, 1), (1, 5, 1), (2, 3, 4), (3, 4, 3)])
def test_a_projection_is_the_nearest_point_that_keeps_the_law(seed, width, planes, compiled):
    law, z = random_law(seed, width, planes, Context(WORLD).native if compiled else None)
    y, side, (group,) = law.clip(z), law.side(z), law.groups
    assert np.array_equal(y[law.fixed], z[law.fixed]) and np.allclose(law.snap(z, side), y)
    for rows, normals, levels in zip(group.rows, group.normals, group.levels, strict=True):
        axes, lower, upper = np.eye(width), law.box.lower[rows], law.box.upper[rows]
        A = np.vstack([normals, -normals[group.equal], axes, -axes])
        room = np.concatenate([levels, -levels[group.equal], upper, -lower]) - A @ y[rows]
        held = axes[law.fixed[rows]]
        ways = np.vstack([A[room < 1e-11], held, -held, np.zeros(width)])
        assert room.min() > -1e-12 and nnls(ways.T, (z - y)[rows])[1] < 1e-11


@pytest.mark.parametrize("seed", range(4))
def test_forces_free_directions_and_lifts_fit_together(seed):
    law, z = random_law(seed, 4, 2, None)
    side, random = law.side(z), np.random.default_rng(seed)
    r, changes = random.normal(size=len(z)), random.normal(size=len(side))
    free, forces, lift = law.free(side, law.fixed), law.forces(side, r), law.lifted(side, changes)
    assert np.allclose((r + law.spread(forces))[~law.fixed], (free @ r)[~law.fixed])
    assert np.allclose(law.values(free @ r)[side != 0], 0) and np.allclose(
        free @ (free @ r), free @ r
    )
    assert np.allclose(law.values(lift)[side != 0], changes[side != 0])
    assert lift @ r == pytest.approx(-forces @ changes)
    pinned = random.random(len(z)) < 0.3
    less = free.holding(pinned) @ r
    assert (
        not less[pinned].any()
        and np.allclose(free @ less, less)
        and less @ (r - less) == pytest.approx(0)
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_conflict_is_found_where_a_linear_program_finds_one(seed):
    found = []
    for k in range(30):
        law, z = random_law(100 * seed + 2 * k, 3, 3, None, nodes=1)
        (group,), box = law.groups, law.box
        group.levels[:] -= 1.5
        bounds = np.where(law.fixed, z, [box.lower, box.upper]).T[group.rows[0]]
        is_feasible = linprog(np.zeros(3), group.normals[0], group.levels[0], bounds=bounds).success
        found.append(is_feasible)
        assert law.has_room(z) == is_feasible
    assert any(found) and not all(found)


@pytest.mark.parallel
@pytest.mark.parametrize("compiled", [True, False])
def test_the_restricted_matrix_is_the_product_with_the_projector(compiled):
    with qvi.Solver(bodies.pressed(square(7))) as solver, solver.fixed_point_map() as H:
        linear, random = H.obstacle.linear, np.random.default_rng(WORLD.rank)
        K = H.obstacle.equation.update_jacobian(H.guess)
        H.context.native = H.context.native if compiled else None
        nodes = np.arange(size := len(H.guess)).reshape(-1, 2)
        for springs in False, False, True, True, False:  # Each is written over the one before.
            rows, normals = nodes[random.random(len(nodes)) < 0.2], random.normal(size=nodes.shape)
            outer = np.einsum("ki,kj,k->kij", normals, normals, 1 / (normals**2).sum(axis=1))
            mask = random.random(size) < 0.9
            mask[rows] = False
            free = Projector.of(mask, [Blocks(rows, np.eye(2) - outer[: len(rows)])])
            S = BlockDiagonal(
                springs * random.random(size), (Blocks(nodes[::3], springs * outer[::3]),)
            )
            linear.restrict(free, S if springs else None)
            x = random.normal(size=size)
            assert np.allclose(
                linear.operator @ (free @ x), free @ (K @ (free @ x) + S @ (free @ x))
            )
            assert np.allclose(free @ (linear.operator @ (x - free @ x)), 0)
