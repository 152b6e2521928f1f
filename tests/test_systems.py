"""Vector, mixed and quadratic unknowns, and bounds on a part of the mesh."""

import basix.ufl
import bodies
import dolfinx
import numpy as np
import oracle
import peer
import pytest
import ufl
from bodies import switching
from catalogue import Mixed, Sheet
from dolfinx import fem
from support import WORLD, assemble, function, h1, integral, interval, owned, square, unit
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

CELLS = {"interval": 20, "triangle": 8, "quadrilateral": 8, "tetrahedron": 3, "hexahedron": 3}


def solved(problem, **options):
    result = qvi.solve(problem, **options)
    oracle.assert_complementarity(problem)
    assert peer.highest(WORLD, owned(result.active)) == 1
    return result


def test_all_ways_to_write_a_bound_agree():
    m = Mixed(square(8, "triangle"), ("P", 2, 2), [("P", 1), ("DG", 0)])
    own, vector = m.u.copy(), fem.Function(m.V.sub(0).collapse()[0])
    own.x.array[:] = vector.x.array[:] = 0.3
    constant = fem.Constant(m.mesh, [0.3, 0.3])
    ways = 0.3, own, [0.3, 0.3], [vector, [0.3, 0.3]], (constant, np.full(2, 0.3)), [[0.3] * 2] * 2
    sizes = []
    for bound in (*ways, ufl.as_vector([0.3] * 4)):
        m.u.x.array[:] = 0
        sizes.append(h1(qvi.solve(m.problem(upper=bound)).u))
    assert sizes == pytest.approx([h1(solved(m.problem(upper=0.3)).u)] * 7, rel=1e-10)


@pytest.mark.parametrize("free", [("P", 3), ("RT", 2), ("N1curl", 1), ("DG", 1, 2)])
def test_free_parts_may_be_in_any_space(free, folder):
    def make(comm):
        m = Mixed(square(6, "triangle", comm), free, ("P", 1))
        own = m.u.copy()
        own.x.array[:] = -np.inf
        own.x.array[m.V.sub(1).dofmap.list] = -0.2
        return m.problem(lower=own, upper=[None, 0.2 + 0.1 * m.u[0] ** 2])

    problem, path = make(WORLD), folder / "u.qvi"
    result = qvi.solve(problem, checkpoint=qvi.Checkpoint(path))
    assert result.iterations <= 3 and qvi.verify(problem).passed
    qvi.write_fields(folder / "u.xdmf", result)
    alone = make(peer.MPI.COMM_SELF)
    assert qvi.load_solution(path, alone).converged and qvi.verify(alone).passed
    assert h1(alone.u) == pytest.approx(h1(result.u), rel=1e-12)
    assert qvi.solve(make(WORLD), checkpoint=qvi.Checkpoint(path, resume=True)).converged


@pytest.mark.parallel
def test_an_obstacle_problem_in_dual_form_is_bounded_in_dg0():
    """With the flux in RT, the rows of u have no diagonal."""
    m = Mixed(square(32, "triangle"), ("RT", 1), ("DG", 0))
    (flux, u), (tau, v) = ufl.split(m.u), ufl.split(m.v)
    F = (inner(flux, tau) - u * ufl.div(tau) + (ufl.div(flux) - 10) * v) * dx
    result = qvi.solve(qvi.Problem(F, m.u, upper=[None, 0.3]))
    s = Sheet(square(64))
    primal = qvi.solve(
        qvi.Problem(
            (inner(grad(s.u), grad(s.v)) - 10 * s.v) * dx, s.u, bcs=qvi.clamped(s.V), upper=0.3
        )
    )
    assert integral(u) == pytest.approx(integral(primal.u), rel=5e-3)
    assert integral(result.multiplier[2]) == pytest.approx(integral(primal.multiplier), rel=2e-2)


def test_dg0_alone_is_clipped():
    m = Mixed(square(50), ("DG", 0))
    free = qvi.solve(m.problem()).u.x.array.copy()
    assert qvi.solve(m.problem(lower=0.2, upper=0.7)).u.x.array == pytest.approx(
        free.clip(0.2, 0.7)
    )


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("cost", [0.1, 1e-2, 1e-4])
@pytest.mark.parametrize(
    ("n", "degree", "regimes"), [(32, 1, 3), (12, 2, 3), (16, 1, 2), (16, 1, 5)]
)
def test_switching_from_zero(n, degree, regimes, cost):
    assert solved(switching(square(n, "triangle"), cost, regimes, degree)).iterations <= 25


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("backend", ["snes", "path_following"])
def test_switching_by_each_back_end(backend):
    assert solved(switching(square(12)), obstacle_solver=backend).iterations <= 25


def test_the_extremal_solutions_of_switching_are_its_only_one():
    sizes = [h1(f(switching(interval(30), 0.2)).u) for f in (qvi.minimal_solution, qvi.solve)]
    assert sizes[0] == pytest.approx(sizes[1], rel=1e-8)


def test_a_bound_may_name_another_part_by_sub():
    m = Mixed(square(8), ("P", 1), ("P", 2))
    first = qvi.solve(m.problem(upper=[m.u.sub(1) + 0.1, None]))
    assert first.history[1].step == "newton"  # The solver knows that the bound moves.
    assert first.iterations <= 3 and qvi.verify(m.problem(upper=[m.u[1] + 0.1, None])).passed


@pytest.mark.slow
@pytest.mark.parallel
def test_a_state_takes_the_same_bounds():
    s, m = Sheet(mesh := square(8, "triangle")), Mixed(mesh, ("P", 2, 2), ("DG", 0))
    state = qvi.State(m.F, m.u, lower=[[None, s.u - 0.3], None], upper=[None, 2 * s.u])
    problem = s.problem(upper=0.3 + 0.05 * m.u[1], state=state)
    assert qvi.solve(problem).iterations <= 6
    assert peer.defect(qvi.Problem(m.F, m.u)) > 1e-3 and qvi.verify(problem).passed
    state.upper = [
        None,
        function(m.V.sub(1).collapse()[0], fem.Expression(2 * s.u, np.full((1, 2), 1 / 3))),
    ]
    oracle.assert_complementarity(problem)


@pytest.mark.slow
def test_several_solutions_of_a_system():
    """Each entry is the membrane under p(u(0)), whose heights are 0.2, 0.5 and 0.8."""
    V = fem.functionspace(interval(100, (-1, 1)), ("Lagrange", 2, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)

    def top(f):
        return assemble(
            f[1] * ufl.conditional(abs(ufl.SpatialCoordinate(V.mesh)[0]) < 0.02, 25, 0) * dx
        )

    p = np.polynomial.Polynomial([0, 1]) - np.polynomial.Polynomial.fromroots([0.2, 0.5, 0.8])

    class Roof:
        def __call__(self, u):
            return p(top(u))

        def derivative(self, u, h):
            return p.deriv()(top(u)) * top(h)

    F = (inner(grad(u), grad(v)) - 2 * (v[0] + v[1])) * dx
    problem = qvi.Problem(F, u, bcs=qvi.clamped(V), upper=[None, Roof()])
    guesses = [0.0, lambda x: np.array([0 * x[0], 1 - x[0] ** 2])]
    heights = [top(result.u) for result in qvi.find_solutions(problem, guesses=guesses)]
    assert heights == pytest.approx([0.2, 0.5, 0.8], abs=1e-6)


@pytest.mark.parametrize("nested", [False, True])
def test_a_mixed_unknown_by_multigrid_and_by_field_splits(nested):
    def make(mesh):
        b = bodies.Body(mesh, 1, ("Lagrange", 1))
        (u, c), (v, q) = ufl.split(b.u), ufl.split(b.v)
        F = inner(bodies.stress(u), grad(v)) - 0.1 * (c * ufl.div(v) + q * ufl.div(u))
        F += inner(grad(c), grad(q)) + (c - ufl.sin(5 * b.x[0])) * q
        bcs, contact = [b.hold(b.top, [0, -0.02], 0)], qvi.Contact(b.bowl(), b.bottom, [0.3, -1])
        return qvi.Problem(F * dx, b.u, bcs=bcs, lower=[None, 0], contact=contact)

    expected, mesh = h1(solved(make(square(32))).u), square(8 if nested else 32)
    split = {"obstacle_pc_type": "fieldsplit", "obstacle_fieldsplit_1_pc_type": "lu"}
    for options in ({"linear_solver": "multigrid"}, {"petsc_options": split}):
        result = qvi.solve_nested(make, mesh, 2 * nested, **options)
        assert h1(result.u) == pytest.approx(expected, rel=1e-8)
        assert 0 < result.work.inner_krylov_iterations < 40 * result.work.obstacle_steps


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_the_pressure_on_a_floor_is_the_load(cell, degree):
    m = Mixed(unit(cell, CELLS[cell]), ("P", degree))
    F = (inner(grad(m.u), grad(m.v)) + (m.u + 3) * m.v) * dx
    result = qvi.solve(qvi.Problem(F, m.u, lower=0))
    error = 0.02 if (cell, degree) == ("tetrahedron", 2) else 1e-10  # There, vertices lift off.
    assert owned(result.multiplier) == pytest.approx(-3, rel=error)


def manufactured(mesh):
    """U = sin πx sin πy and T = cos πx, in contact within a disc whose edge cuts through cells."""
    m = Mixed(mesh, ("P", 2))
    (x, y), u, v, T = m.x, m.u, m.v, m.u.copy()
    exact, warm = ufl.sin(np.pi * x) * ufl.sin(np.pi * y), ufl.cos(np.pi * x)
    outside = (x - 0.45) ** 2 + (y - 0.5) ** 2 - 0.07
    upper = exact + 5 * ufl.max_value(outside, 0) ** 2 + 0.3 * (T - warm)
    force = 2 * np.pi**2 * exact + ufl.conditional(outside < 0, 10, 0)
    G = inner(grad(T), grad(v)) + (T - (1 + np.pi**2) * warm + ufl.tanh(u - exact)) * v
    F, state = (inner(grad(u), grad(v)) - force * v) * dx(degree=8), qvi.State(G * dx(degree=6), T)
    return qvi.Problem(F, u, bcs=qvi.clamped(m.V), upper=upper, state=state), exact


def ball(mesh):
    m = Mixed(mesh, ("P", 2))
    r = 4 * ufl.sqrt((m.x[0] - 0.5) ** 2 + (m.x[1] - 0.5) ** 2 + 1e-300)
    outside = 0.471519893402112 - 0.680259411891719 * ufl.ln(r)
    exact = ufl.conditional(r < 0.697965148223374, ufl.sqrt(1 - r**2), outside)
    rim = function(m.V, fem.Expression(exact, m.V.element.interpolation_points))
    bcs = [fem.dirichletbc(rim, qvi.clamped(m.V)[0].dof_indices()[0])]
    lower = ufl.conditional(r < 0.9, ufl.sqrt(1 - r**2), (1 - 0.9 * r) / 0.19**0.5)
    return qvi.Problem(inner(grad(m.u), grad(m.v)) * dx, m.u, bcs=bcs, lower=lower), exact


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("make", [ball, manufactured])
def test_degree_2_converges_at_order_three_halves(make, cell):
    errors = []
    for n in (8, 64):
        problem, exact = make(square(n, cell))
        error = grad(qvi.solve(problem).u - exact)
        errors.append(assemble(inner(error, error) * dx(degree=6)) ** 0.5)
    assert np.log2(errors[0] / errors[1]) / 3 >= 1.3


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_cells_keep_their_shape_through_refinement(cell):
    """On a quarter of a ring, u = −max(r − 1.6, 0)². Straight cells would miss its rim."""

    def make(mesh, facet_tags):
        m = Mixed(mesh, ("P", 2))
        rim = fem.locate_dofs_topological(m.V, 1, facet_tags.find(1))
        r = ufl.sqrt(inner(m.x, m.x))
        F = inner(grad(m.u), grad(m.v)) - ufl.conditional(r > 1.6, 4 - 3.2 / r, 2) * m.v
        return qvi.Problem(F * dx(degree=6), m.u, bcs=[fem.dirichletbc(-0.16, rim, m.V)], upper=0)

    b = bodies.ring(cell, 4, 2)
    tags = dolfinx.mesh.meshtags(b.mesh, 1, b.top, 1)
    u = qvi.solve_nested(make, b.mesh, 3, facet_tags=tags).u
    x = ufl.SpatialCoordinate(mesh := u.function_space.mesh)
    assert assemble(1 * dx(mesh)) == pytest.approx(assemble(1 * dx(b.mesh)), rel=1e-13)
    assert assemble((u + ufl.max_value(inner(x, x) ** 0.5 - 1.6, 0) ** 2) ** 2 * dx) ** 0.5 < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", qvi.cases.__all__)
def test_each_case_in_degree_2_is_nearer_the_limit(name):
    make, mesh = (
        getattr(qvi.cases, name),
        square if name in ("steep", "thermoforming") else interval,
    )
    sizes = {(32, 1), (32, 2), (128, 2)}
    linear, quadratic, limit = (
        integral(qvi.solve(make(mesh(n), degree=k)).u) for n, k in sorted(sizes)
    )
    assert abs(quadratic - limit) <= abs(linear - limit) / 2


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_a_bound_on_facets_takes_the_load_per_unit_of_them(cell, degree):
    m = Mixed(unit(cell, CELLS[cell]), ("P", degree))
    dim = m.mesh.topology.dim - 1
    facets = dolfinx.mesh.locate_entities(m.mesh, dim, lambda x: x[0] == 0)
    facets = facets[facets < m.mesh.topology.index_map(dim).size_local]
    F = (inner(grad(m.u), grad(m.v)) - 2 * m.v) * dx
    result = qvi.solve(qvi.Problem(F, m.u, upper=qvi.On(m.x[0] + 0.1, dim, facets)))
    pressures = np.concatenate(WORLD.allgather(owned(result.multiplier)))
    assert pressures[pressures > 0].mean() == pytest.approx(2, rel=0.05 if degree == 1 else 1e-9)
    assert integral(m.u) == pytest.approx(0.1 + 2 / 3, rel=0.03 if degree == 1 else 1e-9)


@pytest.mark.parametrize("dim", range(4))
def test_a_bound_on_entities_of_each_dimension(dim):
    m = Mixed(unit("tetrahedron", 4), ("P", 2, 2))
    entities = dolfinx.mesh.locate_entities(m.mesh, dim, lambda x: abs(x[0] - 0.5) + x[1] < 0.6)
    upper = qvi.On([0.3 + 0.1 * m.u[1], None], dim, entities)
    result = solved(m.problem(upper=upper, lower=[None, qvi.On(-0.1, dim, entities)]))
    assert owned(result.upper) == pytest.approx(oracle.nodal(upper, m.u, m.u, np.inf))


def test_a_bound_on_cells_ignores_its_values_in_the_others():
    m = Mixed(square(8), ("P", 1))
    jump = function(fem.functionspace(m.mesh, ("DG", 0)), lambda x: np.where(x[0] < 0.5, 0.2, 9))
    left = dolfinx.mesh.locate_entities(m.mesh, 2, lambda x: x[0] <= 0.5)
    upper = owned(qvi.solve(m.problem(upper=qvi.On(jump, 2, left))).upper)
    assert upper[np.isfinite(upper)] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("bound", "error", "message"),
    [
        (lambda m: [0, 0, 0, 0], ValueError, "wrong shape.* 4 entries for the unknown, .* 3 parts"),
        (lambda m: [[0], None, None], ValueError, r"1 entries for V.sub\(0\), which has 2 parts"),
        (lambda m: [None, [0], None], ValueError, r"V.sub\(1\), which has no parts"),
        (lambda m: m.x, ValueError, r"scalar or have the shape \(4,\)"),
        (lambda m: 0.0, ValueError, r"V.sub\(2\), which has the unsupported element"),
        (lambda m: m.u.copy(), ValueError, "unsupported element"),
        (lambda m: [None, "0", None], TypeError, "must be a number"),
        (lambda m: [[0, np.nan], None, None], ValueError, "NaN"),
        (lambda m: [None, qvi.On(0, 1, [0]), None], ValueError, "nodes only in cells"),
        (lambda m: [qvi.On(0, 3, [0]), None, None], ValueError, "at most 2"),
        (lambda m: [qvi.On(0, 0, [0.5]), None, None], TypeError, "integer indices"),
        (lambda m: [qvi.On(qvi.On(0, 0, [0]), 0, [0]), None, None], ValueError, "On within"),
        (lambda m: [ufl.FacetNormal(m.mesh), None, None], ValueError, "quantity of facets"),
        (lambda m: qvi.Contact(0, [0]), TypeError, "contact="),
    ],
)
def test_bad_bounds(bound, error, message):
    m = Mixed(square(4), ("P", 1, 2), ("DG", 0), ("P", 3))
    with pytest.raises(error, match=message):
        m.problem(lower=bound(m))


def test_no_entities_at_all_are_a_warning():
    with pytest.warns(UserWarning, match="empty on every rank"):
        Mixed(square(4), ("P", 1)).problem(lower=qvi.On(0, 1, []))


def test_a_live_solver_refuses_a_list_that_has_changed():
    problem = Mixed(square(4), ("P", 1, 2)).problem(upper=[0.1, None])
    with qvi.Solver(problem) as solver:
        solver.solve()
        problem.upper[1] = 0.0
        with pytest.raises(ValueError, match=r"problem\.upper was reassigned"):
            solver.solve()


@pytest.mark.parametrize(
    ("cell", "share"),
    [("interval", 1 / 8), ("triangle", 1 / 3), ("quadrilateral", 9 / 32), ("tetrahedron", 1 / 2)],
)
def test_between_nodes_a_quadratic_passes_its_bound_by_a_share_of_its_gaps(cell, share):
    m = Mixed(unit(cell, CELLS[cell]), ("P", 2))
    solved(m.problem(upper=0.3))
    points = basix.create_lattice(m.mesh.basix_cell(), 12, basix.LatticeType.equispaced, True)
    cells = np.arange(len(m.V.dofmap.list), dtype=np.int32)
    excess = fem.Expression(m.u - 0.3, points).eval(m.mesh, cells).max(axis=1)
    assert (excess <= share * (0.3 - m.u.x.array[m.V.dofmap.list]).max(axis=1) + 1e-14).all()
    assert max(WORLD.allgather(excess.max(initial=0))) > 1e-5
