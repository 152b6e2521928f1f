"""The estimate of the discretisation error, against true errors."""

import basix.ufl
import catalogue
import dolfinx
import exact
import numpy as np
import pytest
import ufl
from bodies import curved, stress
from dolfinx import fem
from petsc4py import PETSc
from support import WORLD, assemble, function, integral, jittered, owned, refined, square, unit
from ufl import dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.boundary import boundary_facets
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.embedding import Embedding, richer_element
from dolfinx_qvi._fem.recovery import recover
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import load
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._studies.adaptivity.dirichlet import richer_conditions


def solved(known, refinements):
    problem = known(refined(known.mesh(), refinements))
    qvi.solve(problem)
    return problem


def embedding_of(f):
    V = f.function_space
    return Embedding(f, fem.Function(fem.functionspace(V.mesh, richer_element(Part.whole(V)))))


KNOWN = {
    "a bound in a Function": (exact.Ball(1, beyond=-1.0), 2),
    "and with a jump": (exact.Ball(2, beyond=-1e3), 3),
    "and with infinities": (exact.Ball(2, beyond=-np.inf), 2),
    "a state that cancels against the bound": (exact.Rippled(1, bound=1), 1),
    "a state in the force": (exact.Rippled(1, force=1000), 0),
    "a state that does not reach u": (exact.Rippled(1), 0),
    "Dirichlet values in degree 1": (exact.Strip(1), 0),
    "Dirichlet values in degree 2": (exact.Strip(2), 0),
    "oblique contact": (exact.Pressed(2), 1),
    "locking": (exact.Stiff(1, ratio=5000), 1),
    "bending": (exact.Stiff(1, height=0.1), 1),
    "a strong wind": (exact.Drifting(1, wind=1000), 1),
    "anisotropy": (exact.Drifting(1, across=1e-3), 1),
    "a strong decay": (exact.Drifting(1, decay=1e6), 1),
    "two fields": (exact.TwoFields(2), 1),
    "a saddle point": (exact.Dual(), 1),
    "quadrilaterals": (exact.Heated(1, "quadrilateral"), 1),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_estimate_is_near_the_error(name):
    known, refinements = KNOWN[name]
    problem = solved(known, refinements)
    assert 0.9 < qvi.discretization_error(problem).estimate / known.error(problem.u) < 1.8


def test_a_kink_of_the_bound_within_a_cell_is_not_taken_for_a_dip_of_u():
    known = exact.PapersFirst(2)
    qvi.solve(problem := known(unit("interval", 50)))
    assert 0.9 < qvi.discretization_error(problem).estimate / known.error(problem.u) < 1.8


def test_a_dip_between_the_richer_nodes_is_seen():
    """U is a tent on a needle, whose tip lies just beside the vertex."""
    mesh = unit("interval", 4)
    (u, v), x = exact.unknown(mesh, 2), ufl.SpatialCoordinate(mesh)[0]
    F, bcs = inner(grad(u), grad(v)) * dx, qvi.clamped(u.function_space)
    qvi.solve(problem := qvi.Problem(F, u, bcs=bcs, lower=1 - 400 * (x - 0.52) ** 2))
    assert qvi.discretization_error(problem).estimate > 0.5


@pytest.mark.slow
@pytest.mark.parallel
def test_the_shares_add_up_and_lie_where_the_error_is_and_nothing_changes():
    problem = solved(known := exact.Heated(1), 2)
    before = [f.x.array.copy() for f in (problem.u, problem.state.T)]
    estimate, shares = found = qvi.discretization_error(problem)
    assert all(map(np.array_equal, before, (problem.u.x.array, problem.state.T.x.array)))
    assert WORLD.allreduce((owned(shares) ** 2).sum()) == pytest.approx(estimate**2)
    e, w = problem.u - known.solution(problem.mesh), ufl.TestFunction(shares.function_space)
    true = fem.assemble_vector(fem.form(inner(grad(e), grad(e)) * w * dx(degree=4))).array
    apart = owned(shares) - 1.25 * true[: len(owned(shares))] ** 0.5
    assert WORLD.allreduce((apart**2).sum()) ** 0.5 < 0.2 * float(found)


@pytest.mark.parallel
def test_an_error_of_the_state_is_charged_to_the_cells_where_it_arises():
    """U is linear, but for the pull of a state that is wrong only near one end."""
    mesh = unit("interval", 10)
    (u, v), x = exact.unknown(mesh, 1), ufl.SpatialCoordinate(mesh)[0]
    T, hot = u.copy(), ufl.max_value(0.2 - x, 0) ** 3
    G = ((T - hot).dx(0) * v.dx(0) + (T - hot) * v) * dx
    F = (u.dx(0) * v.dx(0) - (T - hot) * v) * dx
    problem = qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), state=qvi.State(G, T))
    qvi.solve(problem)
    estimate, shares = qvi.discretization_error(problem)
    assert 0.9 < estimate / exact.h1_error(u, 0 * u) < 1.8
    assert 10 * integral(shares**2 * ufl.conditional(x < 0.2, 1, 0)) > 0.9 * estimate**2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mixed_state", "nonlocal_bound", "subdomains", "both_bounds"])
def test_the_estimate_agrees_with_the_distance_from_a_finer_solution(kind):
    coarse, fine = (catalogue.KINDS[kind](n=n) for n in (16, 64))
    for problem in coarse, fine:
        qvi.solve(problem)
    V, cells = fine.u.function_space, np.arange(len(fine.u.function_space.dofmap.list))
    where = fem.create_interpolation_data(V, coarse.u.function_space, cells.astype(np.int32), 1e-9)
    moved = fem.Function(V)
    moved.interpolate_nonmatching(coarse.u, cells.astype(np.int32), where)
    moved.x.scatter_forward()
    assert 0.9 < qvi.discretization_error(coarse).estimate / exact.h1_error(moved, fine.u) < 1.8


def test_the_estimate_follows_the_units_of_u_but_not_those_of_the_equation():
    problem = solved(exact.Ball(1), 1)
    plain, u = qvi.discretization_error(problem).estimate, problem.u
    problem.bcs[0].g.x.array[:] *= 1e-6
    scaled = qvi.Problem(1e11 * problem.F, u, bcs=problem.bcs, lower=1e-6 * problem.lower)
    qvi.solve(scaled)
    assert qvi.discretization_error(scaled).estimate == pytest.approx(1e-6 * plain, rel=1e-3)


def test_a_bound_that_is_piecewise_linear_has_no_error():
    u, v = exact.unknown(square(8, "triangle"), 1)
    roof = function(u.function_space, lambda x: np.abs(x[0] - 0.5) + 2 * x[1])
    F = (inner(grad(u), grad(v)) - 1e4 * v) * dx
    problem = qvi.Problem(F, u, bcs=exact.held(u.function_space, roof), upper=roof)
    qvi.solve(problem)
    assert qvi.discretization_error(problem).estimate < 1e-10


def test_a_model_takes_its_mould_from_the_source_and_not_from_the_nodes():
    """The ripples vanish at every node."""

    def mould(x):
        return 1 - 0.01 * np.sin(8 * np.pi * x[0]) ** 2

    problem = qvi.Thermoforming(
        unit("interval", 8), force=1e4, mould=mould, expansion=0.0, heating=lambda gap: 0.0, bcs=()
    )
    qvi.solve(problem)
    true = 0.01 * 8 * np.pi / 2**0.5
    assert 0.9 < qvi.discretization_error(problem).estimate / true < 1.8


def test_solving_the_richer_problem_leaves_no_options_for_later_solvers():
    """On several ranks its factorisation has options that the plain one lacks."""
    qvi.discretization_error(solved(exact.Stiff(1, ratio=5000), 1))
    assert not [name for name in PETSc.Options().getAll() if name.startswith("qvi_")]


def test_an_unsolved_problem_is_refused():
    with pytest.raises(ValueError, match="solve the problem first"):
        qvi.discretization_error(exact.Ball(1)(exact.Ball().mesh()))


def test_an_element_without_a_successor_is_named():
    V = fem.functionspace(square(2, "triangle"), ("CR", 1))
    u = fem.Function(V)
    problem = qvi.Problem((u - 1) * ufl.TestFunction(V) * dx, u)
    qvi.solve(problem)
    with pytest.raises(ValueError, match=r"one degree more, but .*CR"):
        qvi.discretization_error(problem)


@pytest.mark.parallel
def test_verify_takes_contact_in_a_mixed_space():
    mesh = square(4, "triangle")
    parts = [basix.ufl.element("Lagrange", "triangle", 1, shape=s) for s in ((2,), None)]
    u = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    F = inner(u - ufl.as_vector([1, 1, 1]), ufl.TestFunction(u.function_space)) * dx
    problem = qvi.Problem(F, u, contact=qvi.Contact(0.5, boundary_facets(mesh)))
    assert not qvi.verify(problem).passed
    qvi.solve(problem)
    assert qvi.verify(problem).passed


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_recovery_finds_most_of_what_interpolation_has_lost(cell, degree):
    def smooth(x):
        return np.exp(x[0] + 0.7 * x[1] - 0.5 * x[2])

    mesh = unit(cell, 6 if cell == "tetrahedron" else 12)
    f = function(fem.functionspace(mesh, ("Lagrange", degree)), smooth)
    embedding = embedding_of(f)
    true = owned(function(embedding.richer.function_space, smooth))
    guess, plain = recover(embedding, f, [Region.whole(mesh)]), embedding.up(owned(f))
    after, before = (WORLD.allreduce(((x - true) ** 2).sum()) ** 0.5 for x in (guess, plain))
    assert after < 0.6 * before


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_dirichlet_conditions_keep_their_facets_and_their_linear_values(cell, degree):
    def linear(x):
        return np.array([1 + x[0] - 2 * x[1], 3 * x[2] - x[0]])

    mesh = unit(cell, 3)
    dim = mesh.topology.dim - 1
    f = function(fem.functionspace(mesh, ("Lagrange", degree, (2,))), linear)
    walls = dolfinx.mesh.locate_entities_boundary(
        mesh, dim, lambda x: np.isclose(x[0], 1) | (np.isclose(x[1], 0) & bool(dim))
    )
    embedding, marks = embedding_of(f), []
    for g in f, embedding.richer:
        marks.append(np.zeros(len(g.x.array), bool))
        marks[-1][fem.locate_dofs_topological(g.function_space.sub(1), dim, walls)] = True
    fixed, values = richer_conditions(embedding, marks[0][: len(owned(f))])
    assert np.array_equal(fixed, marks[1][: len(fixed)])
    assert values == pytest.approx(owned(function(embedding.richer.function_space, linear)))


@pytest.mark.parallel
def test_restriction_is_the_transpose_of_the_embedding():
    mesh = curved(jittered("triangle", 4))
    parts = [basix.ufl.element("Lagrange", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    embedding = embedding_of(fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts))))
    random = np.random.default_rng(WORLD.rank)
    x, r = (random.random(len(owned(f))) for f in (embedding.plain, embedding.richer))
    there, back = (WORLD.allreduce(p) for p in (embedding.up(x) @ r, x @ embedding.restrict(r)))
    assert there == pytest.approx(back) and embedding.down(embedding.up(x)) == pytest.approx(x)
    load(embedding.plain, x)
    load(embedding.richer, embedding.up(x))
    e = embedding.richer - embedding.plain
    assert assemble(inner(e, e) * dx(degree=4)) < 1e-25


@pytest.mark.parallel
def test_the_diagonal_without_a_matrix_is_that_of_the_matrix():
    u, v = exact.unknown(square(3, "triangle"), 2, (2,))
    w, context = ufl.TrialFunction(u.function_space), Context(WORLD)
    form = inner(stress(w), grad(v)) * dx + (w[0] + w[1]) * v[0] * ufl.ds
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    diagonal = Assembler(context, Compiler(), u).diagonal(form, u)
    assert diagonal == pytest.approx(matrix.getDiagonal().array)
    context.close()
