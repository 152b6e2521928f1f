"""Nested iteration, and the counts that speed rests on."""

import catalogue
import dolfinx
import numpy as np
import oracle
import pytest
import ufl
from catalogue import KINDS, Sheet
from support import WORLD, assemble, gathered, h1, integral, owned, square, unit
from ufl import dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._inner import penalty_path
from dolfinx_qvi._linear.galerkin import Galerkin
from dolfinx_qvi._linear.levels import Levels
from dolfinx_qvi.cases import steep, thermoforming


@pytest.mark.parallel
def test_the_pyramid_keeps_its_values():
    result = qvi.solve_nested(thermoforming, square(25), 3)
    assert integral(result.u) == pytest.approx(0.407065615, abs=1e-8)
    assert gathered(result.active).sum() == 26772
    assert result.iterations <= 2


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_every_cell_type_with_tags(cell):
    mesh, made = unit(cell, 4), []
    dimension, coarse = mesh.topology.dim, Sheet(mesh)

    def make(mesh, cell_tags, facet_tags):
        one = dolfinx.fem.Constant(mesh, 1.0)
        volume = assemble(one * ufl.dx(1, subdomain_data=cell_tags))
        area = assemble(one * ufl.ds(1, subdomain_data=facet_tags))
        assert mesh.geometry.dim == dimension
        assert (volume, area) == pytest.approx((0.25, 1))
        made.append(thermoforming(mesh))
        return made[-1]

    tags = {
        "cell_tags": coarse.tags(dimension, lambda x: x[0] < 0.26),
        "facet_tags": coarse.tags(dimension - 1, lambda x: x[0] > 0.99),
    }
    result = qvi.solve_nested(make, mesh, 2, linear_solver="multigrid", **tags)
    assert len(made) == 3 and result.u is made[-1].u
    oracle.assert_complementarity(made[-1])


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_problem(kind):
    def make(mesh):
        return getattr(catalogue, kind)(Sheet(mesh))

    nested = qvi.solve_nested(make, square(4, "triangle"), 2, linear_solver="multigrid")
    assert gathered(nested.u) == pytest.approx(gathered(qvi.solve(KINDS[kind]()).u), abs=1e-8)


@pytest.mark.parametrize("coarse_roof", [-1.0, 9.0], ids=["infeasible", "no contact"])
def test_a_useless_coarse_level_does_no_harm(coarse_roof):
    def make(mesh):
        fine = mesh.topology.index_map(2).size_global == 64**2
        return Sheet(mesh).problem(upper=0.3 if fine else coarse_roof)

    nested = qvi.solve_nested(make, square(8), 3)
    assert h1(nested.u) == pytest.approx(h1(qvi.solve(make(square(64))).u), rel=1e-9)


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["upper_of_state", "advection"])
def test_partly_renewed_coarse_operators_equal_fresh_ones(kind, monkeypatch):
    renew, errors = Galerkin.renew, []

    def checked(product, rows=None):
        changed = renew(product, rows)
        fresh = product._fine.ptap(product._prolongator)
        size = fresh.norm()
        fresh.axpy(-1, product.mat)
        errors.append((rows is not None, fresh.norm() / size))
        return changed

    monkeypatch.setattr(Galerkin, "renew", checked)
    qvi.solve(KINDS[kind](n=180))
    partly, sizes = zip(*errors, strict=True)
    assert any(partly) and max(sizes) < 1e-13


@pytest.mark.parametrize("geometric", [False, True])
def test_a_lumped_penalty_has_the_right_row_sums_and_leaves_no_trace(geometric, monkeypatch):
    shift, errors = Levels._shift, []

    def checked(levels, diagonal):
        before = levels._operators[1].copy()
        shift(levels, diagonal)
        sums = levels._operators[0].ptap(levels._prolongators[0]).getRowSum()
        errors.append((sums - levels._operators[1].getRowSum()).norm() / before.norm())
        levels._unshift()
        assert before.equal(levels._operators[1])
        shift(levels, diagonal)

    monkeypatch.setattr(Levels, "_shift", checked)
    if geometric:
        qvi.solve_nested(thermoforming, square(32), 1, obstacle_solver="path_following")
    else:
        qvi.solve(thermoforming(square(128)))
    assert errors and max(errors) < (1e-12 if geometric else 1e-3)


def test_a_penalty_path_needs_no_galerkin_products(monkeypatch):
    renew, follow, calls = Galerkin.renew, penalty_path.follow, []

    def watched(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(Galerkin, "renew", lambda *a: calls.append(a[0]) or renew(*a))
            follow(*arguments)

    monkeypatch.setattr(penalty_path, "follow", watched)
    work = qvi.solve(Sheet(square(256)).problem(upper=0.3)).work
    assert max(map(calls.count, calls), default=0) <= 1 and work.penalty_steps > 2


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size < 3, reason="the free boundary takes a rank of its own")
def test_a_penalty_path_where_ranks_have_only_contact_or_none():
    strip = dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (12, 1)], (600, 50))
    s = Sheet(strip)
    F = (inner(grad(s.u), grad(s.v)) + (s.u - 7 + s.x[0]) * s.v) * dx
    problem = s.problem(F, bcs=(), upper=0.0)
    result = qvi.solve(problem, linear_solver="multigrid")
    oracle.assert_complementarity(problem)
    assert result.work.penalty_steps > 0
    shares = WORLD.allgather(np.mean(owned(result.active) != 0))
    assert (min(shares), max(shares)) == (0, 1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
@pytest.mark.parametrize("shape", [(), (3,)])
def test_clamped_finds_the_boundary_that_dolfinx_finds(cell, shape):
    whole = unit(cell, 6)
    holed = dolfinx.mesh.locate_entities(
        whole, whole.topology.dim, lambda x: abs(x - 0.5)[: whole.topology.dim].max(axis=0) > 0.1
    )
    mesh = dolfinx.mesh.create_submesh(whole, whole.topology.dim, holed)[0]
    V, facets = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, shape)), mesh.topology.dim - 1
    found = qvi.clamped(V)[0].dof_indices()[0][:: V.dofmap.bs] // V.dofmap.bs
    mesh.topology.create_connectivity(facets, facets + 1)
    outside = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    assert np.array_equal(found, dolfinx.fem.locate_dofs_topological(V, facets, outside))


def test_bad_input():
    with pytest.raises(ValueError, match="too large"):
        qvi.solve_nested(thermoforming, square(8), 15)
    with pytest.raises(TypeError, match="must return a Problem"):
        qvi.solve_nested(lambda mesh: None, square(8), 1)
    with pytest.raises(ValueError, match="mesh that it is given"):
        qvi.solve_nested(lambda mesh: thermoforming(square(2)), square(8), 1)


@pytest.mark.slow
def test_work_on_one_mesh():
    work = qvi.solve(thermoforming(square(256))).work
    assert work.evaluations <= 4
    assert work.obstacle_steps <= 22
    assert work.matrix_assemblies <= 9
    assert work.inner_krylov_iterations <= 90


def test_work_on_one_mesh_without_a_contraction():
    work = qvi.solve(steep(square(100, "triangle"))).work
    assert work.krylov_iterations <= 55
    assert work.state_steps <= 22
    assert work.matrix_assemblies <= 28
