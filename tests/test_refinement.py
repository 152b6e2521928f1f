"""Refined meshes: their cells, ghosts, balance and tags."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from catalogue import Sheet
from dolfinx import fem
from support import (
    WORLD,
    assemble,
    by_position,
    from_arrays,
    gathered,
    integral,
    jittered,
    refined,
    square,
    unit,
)
from ufl import avg, dS, ds, dx, grad, inner, jump

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._mesh import refinement
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._petsc.context import Context

ALONE = MPI.COMM_SELF
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.fixture(params=[True, False], ids=["repartitioned", "in place"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(refinement, "_BALANCED", 0 if request.param else np.inf)


def corners(mesh):
    """Those of every cell, in the order of the cells' input numbers."""
    size = mesh.topology.index_map(mesh.topology.dim).size_local
    parts = mesh.topology.original_cell_index, mesh.geometry.x[cell_points(mesh.geometry)]
    numbers, x = (np.concatenate(mesh.comm.allgather(part[:size])) for part in parts)
    return x[np.argsort(numbers)]


def star(comm, n=20):
    """Three arms of length 1 that meet in one point."""
    radii = np.arange(1, n + 1)[:, None] / n
    x = np.vstack([[0, 0], *(radii * [np.cos(2 * k), np.sin(2 * k)] for k in range(3))])
    ends = np.arange(1, 3 * n + 1)
    return from_arrays("interval", np.c_[np.where(ends % n == 1, 0, ends - 1), ends], x, comm)


def facet_sums(mesh):
    f = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    f.interpolate(lambda x: np.sin(5 * x[0] + 3 * x[1] + 2 * x[2]))
    return [assemble(form) for form in (f * dx, f * ds, jump(f) ** 2 * dS, avg(f) * dS)]


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
def test_the_partition_changes_nothing(cell, monkeypatch):
    alone = refined(jittered(cell, 3, ALONE, shift=1e3), 2)
    for limit in 0, np.inf:  # Always repartition, and never.
        monkeypatch.setattr(refinement, "_BALANCED", limit)
        spread = refined(jittered(cell, 3, shift=1e3), 2)
        assert np.array_equal(corners(spread), corners(alone))
        assert facet_sums(spread) == pytest.approx(facet_sums(alone), rel=1e-9)
        for dimension in range(alone.topology.dim + 1):
            for mesh in spread, alone:
                mesh.topology.create_entities(dimension)
            assert len({m.topology.index_map(dimension).size_global for m in (spread, alone)}) == 1


@pytest.mark.parametrize("cell", [*CELLS[1:], "prism"])
def test_the_cells_are_those_that_dolfinx_makes(cell):
    mesh = jittered(cell, 2, ALONE)
    ours = refined(mesh, 1)
    for dimension in range(1, mesh.topology.dim):
        mesh.topology.create_entities(dimension)
    theirs = dolfinx.mesh.uniform_refine(mesh)
    assert ours.geometry.x.shape == theirs.geometry.x.shape
    a, b = (corners(m).reshape(len(corners(m)), -1) for m in (ours, theirs))
    assert a[by_position(a)] == pytest.approx(b[by_position(b)], abs=1e-15)


@pytest.mark.parallel
def test_two_triangles_spread_over_all_ranks_with_one_layer_of_ghosts():
    mesh = refined(square(1, "triangle"), 7)
    nodes = WORLD.allgather(Sheet(mesh).V.dofmap.index_map.size_local)
    assert sum(nodes) == 129**2 and max(nodes) <= 1.25 * np.mean(nodes)
    mesh.topology.create_entities(1)
    assert mesh.topology.index_map(2).num_ghosts <= len(mesh.topology.interprocess_facets())


def with_a_discontinuous_state(mesh):
    s, W = Sheet(mesh), fem.functionspace(mesh, ("DG", 0))
    T, w = fem.Function(W), ufl.TestFunction(W)
    G = (T - s.u) * w * dx + 0.1 / avg(ufl.CellDiameter(mesh)) * jump(T) * jump(w) * dS
    F = (inner(grad(s.u), grad(s.v)) - 10 * (1 - T) * s.v) * dx
    return s.problem(F, upper=0.3, state=qvi.State(G, T))


@pytest.mark.slow
def test_a_discontinuous_state_from_two_cells_without_ghosts(either_way):
    def answer(comm):
        x, cells = [[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 3], [0, 2, 3]]
        mesh = from_arrays("triangle", cells, x, comm)
        result = qvi.solve_nested(with_a_discontinuous_state, mesh, 6)
        return np.r_[gathered(result.u), gathered(result.state)]

    assert answer(WORLD) == pytest.approx(answer(ALONE), abs=1e-9)


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="one rank needs no ghosts")
def test_facet_integrals_without_ghosts_are_refused():
    with pytest.raises(ValueError, match="shared_facet"):
        qvi.solve(with_a_discontinuous_state(jittered("triangle", 6)))
    s = Sheet(jittered("interval", 30))
    with pytest.raises(ValueError, match="shared_facet"):
        qvi.solve(s.problem(s.F + s.u * s.v * ds, bcs=(), upper=0.3))


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
def test_tags_that_only_their_owners_know(cell, monkeypatch):
    mesh = unit(cell, 2)
    dimension = mesh.topology.dim

    def owned_tags(dim, where):
        found = dolfinx.mesh.locate_entities(mesh, dim, where)
        found = found[found < mesh.topology.index_map(dim).size_local]
        return dolfinx.mesh.meshtags(mesh, dim, found, 7)

    tags = [
        owned_tags(dimension, lambda x: x[0] < 0.51),
        owned_tags(dimension - 1, lambda x: np.isclose(x[0], 0.5)),
    ]
    for limit in np.inf, 0, np.inf:
        monkeypatch.setattr(refinement, "_BALANCED", limit)
        step = Refinement(mesh)
        mesh, tags = step.mesh, [step.tags(t) for t in tags]
    one = fem.Constant(mesh, 1.0)
    assert assemble(one * dx(7, subdomain_data=tags[0])) == pytest.approx(0.5)
    assert assemble(one("+") * dS(7, subdomain_data=tags[1])) == pytest.approx(1)
    left = dolfinx.mesh.locate_entities(mesh, dimension, lambda x: x[0] < 0.51)
    assert np.array_equal(tags[0].indices, left)  # Ghost cells too.


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("Lagrange", 3), ("DG", 1), ("Lagrange", 2, (2,))])
def test_functions_follow_the_cells(element, either_way):
    def plane(x):
        return np.tile(1 + 2 * x[0] - x[1], (2 if len(element) > 2 else 1, 1))

    step = Refinement(coarse := jittered("triangle", 3))
    old, new = (fem.Function(fem.functionspace(m, element)) for m in (coarse, step.mesh))
    old.interpolate(plane), new.interpolate(plane)
    context = Context(WORLD)
    matrix = step.prolongator(old.function_space, new.function_space, context)
    assert matrix @ old.x.petsc_vec.array == pytest.approx(new.x.petsc_vec.array)
    context.close()


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_only_the_tips_of_a_network_are_its_boundary(degree):
    for mesh in star(WORLD), refined(star(WORLD), 2):
        V = fem.functionspace(mesh, ("Lagrange", degree))
        nodes, ghosts_start = qvi.clamped(V)[0].dof_indices()
        assert WORLD.allreduce(ghosts_start) == 3
        assert np.linalg.norm(V.tabulate_dof_coordinates()[nodes], axis=1) == pytest.approx(1)


def test_a_refined_surface_of_a_cube():
    def answer(comm):
        cube = unit("hexahedron", 2, comm)
        cube.topology.create_connectivity(2, 3)
        skin = dolfinx.mesh.exterior_facet_indices(cube.topology)
        surface = dolfinx.mesh.create_submesh(cube, 2, skin)[0]

        def make(mesh):
            s = Sheet(mesh)
            return s.problem(s.F + 10 * s.u * s.v * dx, bcs=(), upper=0.5 + s.x[2])

        return integral(qvi.solve_nested(make, surface, 3).u)

    assert answer(WORLD) == pytest.approx(answer(ALONE), rel=1e-9)
