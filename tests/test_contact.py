"""Elastic bodies in contact, against closed forms and the conditions of contact."""

import basix.ufl
import bodies
import dolfinx
import numpy as np
import oracle
import peer
import pytest
import ufl
from bodies import Body, hertz, hertz_peak, hot, pressed, ring
from dolfinx import fem
from support import WORLD, assemble, cube, gathered, h1, one_square, owned, refined, square, unit
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

CELLS = {"triangle": 8, "quadrilateral": 8, "tetrahedron": 3, "hexahedron": 3}


def peak(f):
    return peer.highest(WORLD, owned(f))


def force(result, facets):
    mesh = result.u.function_space.mesh
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, 1)
    return assemble(result.multiplier * ufl.ds(1, subdomain_data=tags))


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "n", "degree", "error"),
    [
        ("quadrilateral", 96, 1, 0.02),
        ("triangle", 48, 2, 0.02),
        ("hexahedron", 20, 1, 0.05),
        ("tetrahedron", 10, 2, 0.05),
    ],
)
def test_hertz_in_any_orientation(cell, n, degree, error):
    problems = [hertz(cell, n, degree, angle) for angle in (0, 2.4)]
    upright, turned = map(qvi.solve, problems)
    expected = hertz_peak(len(upright.u), force(upright, problems[0].contact.facets))
    assert peak(upright.multiplier) == pytest.approx(expected, rel=error)
    assert peak(turned.multiplier) == pytest.approx(peak(upright.multiplier), rel=1e-6)
    assert upright.multiplier.ufl_shape == () and owned(upright.multiplier).min(initial=0) == 0


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_a_block_that_only_the_floor_holds_presses_evenly(cell, degree):
    """In degree 2 on tetrahedra this needs the pressure at vertices that carry no force."""
    b = Body(unit(cell, CELLS[cell]), degree)
    F = b.elastic() + 0.01 * b.v[b.dim - 1] * b.ds(b.top)
    problem = qvi.Problem(F, b.u, bcs=b.rollers(), contact=qvi.Contact(0.7, b.bottom))
    result = qvi.solve(problem)
    assert assemble((result.multiplier - 0.01) ** 2 * b.ds(b.bottom)) ** 0.5 < 1e-9
    assert assemble(b.u[b.dim - 1] * b.ds(b.bottom)) == pytest.approx(-0.7, abs=1e-10)
    assert assemble(result.active * b.ds(b.bottom)) == pytest.approx(1)
    assert [record.step for record in result.history] == ["start", "fixed_point"]


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "n", "error"), [(1, 24, 3e-3), (2, 8, 2e-4)])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_pipe_shrunk_into_a_bore_with_symmetry_planes(cell, degree, n, error):
    """Lamé's solution is u = Ar + B/r. The ends of the bore are on the planes too."""
    b = ring(cell, n, degree)
    bcs = [b.hold(b.sides[0], 0, 0), b.hold(b.sides[1], 0, 1)]
    problem = qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(-0.01, b.top))
    result = qvi.solve(problem)
    bulk, shear = 2 * (bodies.LAMBDA + bodies.MU), 2 * bodies.MU
    A, B = np.linalg.solve([[2, 1 / 2], [bulk, -shear]], [-0.01, 0])
    assert force(result, b.top) / np.pi == pytest.approx(shear * B / 4 - bulk * A, rel=error)
    if degree == 2:  # Its normals are the true ones, but for the error of the cells.
        problem.contact = qvi.Contact(-0.01, b.top, b.x / 2)
    oracle.assert_complementarity(problem, 1e-8 if degree == 1 else 1e-4)


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
@pytest.mark.parametrize("angle", [0, 0.4])
def test_a_free_body_falls_and_tips_until_it_rests(angle, linear_solver):
    """It may slide along the floor, which nothing drives."""
    b, turn = Body(square(40, "triangle")), bodies.rotation(2, angle)
    gap = fem.Function(fem.functionspace(b.mesh, ("Lagrange", 1)))
    gap.interpolate(lambda x: 0.1 + 0.05 * x[0] + 0.01 * np.cos(15 * x[0]))
    b.reshape(lambda x: x @ turn.T)
    F = b.elastic() + 1e-3 * ufl.dot(b.v, b.constant(turn @ b.up)) * dx
    problem = qvi.Problem(F, b.u, contact=qvi.Contact(gap, b.bottom))
    result = qvi.solve(problem, linear_solver=linear_solver)
    oracle.assert_complementarity(problem)
    assert force(result, b.bottom) == pytest.approx(1e-3, rel=1e-7)
    assert len(result.history) == 2 and qvi.verify(problem).passed


@pytest.mark.slow
def test_a_body_that_is_pulled_off_has_no_solution_and_one_that_hovers_is_refused():
    b = Body(square(8))
    weight = b.constant(-1e-9)
    F = b.elastic() + weight * b.v[1] * dx
    problem = qvi.Problem(F, b.u, bcs=b.rollers(), contact=qvi.Contact(2.0, b.bottom))
    assert not qvi.solve(problem, raise_on_failure=False).converged
    weight.value = 1e-9
    b.u.interpolate(lambda x: np.array([0 * x[0], -1 + 0 * x[0]]))
    assert not qvi.verify(problem).passed


@pytest.mark.parametrize(("cell", "n", "degree"), [("triangle", 48, 1), ("hexahedron", 3, 2)])
@pytest.mark.parametrize("by", ["the top", "the gap"])
def test_a_rubber_block_indented_by_many_cells(cell, n, degree, by):
    b = Body(unit(cell, n), degree)
    F = ufl.derivative(bodies.neo_hookean(b.u) * dx(degree=2 * degree), b.u, b.v)
    depths = (0.3, 0) if by == "the top" else (0, 0.3)
    bcs, gap = [b.hold(b.top, -depths[0] * b.up), *b.rollers()], b.bowl(0.6) - depths[1]
    problem = qvi.Problem(F, b.u, bcs=bcs, contact=qvi.Contact(gap, b.bottom, -b.up))
    result = qvi.solve(problem)
    oracle.assert_complementarity(problem)
    assert force(result, b.bottom) > 0.01 and len(result.history) <= 3


@pytest.mark.parallel
def test_an_incompressible_body_in_a_mixed_space():
    b = Body(square(8, "triangle"), 2, ("Lagrange", 1))
    (u, p), (v, q) = ufl.split(b.u), ufl.split(b.v)
    F = (2 * inner(ufl.sym(grad(u)), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
    bcs = [b.hold(b.top, -0.02, 0, 1), b.hold(b.sides[0], 0, 0, 0)]
    result = qvi.solve(qvi.Problem(F, b.u, bcs=bcs, contact=qvi.Contact(0.01, b.bottom)))
    assert force(result, b.bottom) == pytest.approx(4 * 0.01, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"method": m} for m in ("newton", "globalized", "armijo", "fixed_point")),
        *({"obstacle_solver": s} for s in ("active_set", "snes", "path_following")),
        {"linear_solver": "multigrid"},
        {"ball": qvi.Ball(10.0, 0.1)},
        {"petsc_options": {"obstacle_pc_type": "gamg"}},
        {
            "petsc_options": {
                "obstacle_pc_type": "fieldsplit",
                "obstacle_fieldsplit_1_pc_type": "lu",
            }
        },
    ],
    ids=str,
)
@pytest.mark.parametrize("degree", [1, 2])
def test_thermal_contact_by_each_method(degree, options):
    problem, reference = (hot(square(24 // degree, "triangle"), degree) for _ in range(2))
    result = qvi.solve(problem, **options)
    oracle.assert_complementarity(problem)
    assert h1(result.u) == pytest.approx(h1(qvi.solve(reference).u), rel=1e-8)
    assert force(result, problem.contact.facets) == pytest.approx(0.02 * np.hypot(1, 0.2), rel=1e-7)
    assert result.iterations <= (40 if options.get("method") == "fixed_point" else 6)
    assert {record.step for record in result.history} <= {"start", "newton", "fixed_point"}


def test_a_penalty_approaches_contact():
    exact = h1(qvi.solve(hot(square(12))).u)
    errors = [
        abs(h1(qvi.solve(hot(square(12)), method=qvi.MoreauYosida(rho=rho)).u) - exact)
        for rho in (1e-3, 1e-5)
    ]
    assert errors[1] < errors[0] / 30 < 1e-4


def test_contact_beside_bounds_on_the_same_components():
    b = Body(square(12))
    floor, contact = b.constant(-0.02), qvi.Contact(b.bowl(), b.bottom)
    F, bcs = b.elastic() + 0.3 * b.v[1] * dx, [b.hold(b.top, [0, 0])]
    lower = [-1e-3, qvi.On(floor, 1, b.bottom)]
    both = qvi.Problem(F, b.u, bcs=bcs, lower=lower, contact=contact)
    result = qvi.solve(both)
    slopes, size = qvi.gradient(both, b.u[1] * dx, floor), h1(b.u)
    assert np.isin(owned(result.lower), [-1e-3, -0.02, -np.inf]).all() and result.upper is None
    lower = [-1e-3, qvi.On(ufl.max_value(floor, -b.bowl()), 1, b.bottom)]
    merged = qvi.Problem(F, b.u, bcs=bcs, lower=lower)
    assert h1(qvi.solve(merged).u) == pytest.approx(size, rel=1e-9)
    assert qvi.gradient(merged, b.u[1] * dx, floor) == pytest.approx(slopes, rel=1e-7) != 0


def test_a_solver_follows_the_direction_and_the_mesh():
    b = Body(square(40))
    direction = b.constant([0, -1])
    bcs, contact = [b.hold(b.top, [0.02, -0.03])], qvi.Contact(b.bowl(), b.bottom, direction)
    problem = qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=contact)
    with qvi.Solver(problem) as solver:
        for direction.value in ([0, -1], [0.3, -2], [1, -0.2], [0, -1]):
            b.reshape(lambda x: x + 0.05 * x[:, ::-1] ** 2)
            assert force(solver.solve(), b.bottom) > 0
            oracle.assert_complementarity(problem)
        direction.value = [0, 0]
        with pytest.raises(ValueError, match="direction of Contact is zero at 41 nodes"):
            solver.solve()


def test_the_facet_normal_stands_for_the_mean_one():
    b = ring("triangle", 8, 1)
    n, bcs = ufl.FacetNormal(b.mesh), [b.hold(b.bottom, [0.01, 0.02])]
    shift = b.constant([0.01, 0.0])
    moved = qvi.Contact(ufl.dot(shift, n), b.top, n)
    first = force(qvi.solve(qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=moved)), b.top)
    bcs, contact = [b.hold(b.bottom, [0, 0.02])], qvi.Contact(0, b.top)
    assert force(
        qvi.solve(qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=contact)), b.top
    ) == pytest.approx(first)


class Foundation:
    """A floor that sinks with the mean of the body's sag."""

    def __init__(self, b):
        self.form, self.slope = fem.form(-0.4 * b.u[1] * dx), -0.4 * b.v[1] * dx

    def __call__(self, u):
        return assemble(-0.4 * u[1] * dx)

    def derivative(self, u, h):
        return self(h)

    def adjoint(self, u, w):
        image = u.copy()
        owned(image)[:] = oracle.residual(self.slope) * WORLD.allreduce(owned(w).sum())
        image.x.scatter_forward()
        return image


def on_a_foundation(mesh):
    b = Body(mesh)
    weight = b.constant(0.02)
    F, contact = b.elastic() + weight * b.v[1] * dx, qvi.Contact(Foundation(b), b.bottom, [0.2, -1])
    problem = qvi.Problem(F, b.u, bcs=b.rollers(), contact=contact)
    problem.control = weight
    return problem


@pytest.mark.parametrize(
    "make", [hot, lambda mesh: hot(mesh, 2), on_a_foundation, bodies.switching]
)
def test_gradients_against_differences(make):
    problem = make(square(8, "triangle"))
    J, control = inner(problem.u, problem.u) * dx, problem.control
    qvi.solve(problem)
    slope, values, middle = qvi.gradient(problem, J, control), [], float(control.value)
    for control.value in (middle + 1e-7, middle - 1e-7):
        qvi.solve(problem, rtol=1e-13)
        values.append(assemble(J))
    assert slope == pytest.approx((values[0] - values[1]) / 2e-7, rel=1e-5)


@pytest.mark.parallel
def test_a_gradient_by_the_shape_of_the_gap():
    b = ring("quadrilateral", 6, 2)
    gap, change = (fem.Function(fem.functionspace(b.mesh, ("Lagrange", 1))) for _ in range(2))
    change.interpolate(lambda x: np.sin(3 * x[0]))
    bcs, J = [b.hold(b.bottom, [-0.01, 0.02])], inner(b.u, b.u) * dx
    problem = qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(gap, b.top))
    qvi.solve(problem)
    slope, before = (
        WORLD.allreduce(owned(qvi.gradient(problem, J, gap)) @ owned(change)),
        assemble(J),
    )
    gap.x.array[:] = 1e-8 * change.x.array
    qvi.solve(problem)
    assert slope == pytest.approx((assemble(J) - before) / 1e-8, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize(("cell", "n", "times"), [("triangle", 4, 3), ("hexahedron", 2, 2)])
@pytest.mark.parametrize("degree", [1, 2])
def test_nested_iteration_gives_the_same(cell, n, times, degree):
    nested = qvi.solve_nested(lambda mesh: hot(mesh, degree), unit(cell, n), times)
    direct = qvi.solve(hot(refined(unit(cell, n), times), degree))
    assert h1(nested.u) == pytest.approx(h1(direct.u), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "degree"), [(pressed, 1), (pressed, 2), (hot, 1)])
def test_counts_do_not_grow_with_the_mesh(make, degree):
    def counts(n, refinements):
        result = qvi.solve_nested(
            lambda mesh: make(mesh, degree), square(n), refinements, linear_solver="multigrid"
        )
        work, steps = result.work, result.iterations
        per_solve = work.inner_krylov_iterations / (work.obstacle_steps + work.state_steps)
        return np.array([steps, per_solve, work.krylov_iterations / steps])

    coarse = counts(24 // degree, 0)
    assert (counts(192 // degree, 0) <= 1.5 * coarse).all()
    assert counts(48 // degree, 1)[1] <= 1.5 * coarse[1]  # With algebraic levels below.


@pytest.mark.slow
@pytest.mark.parallel
def test_the_judge_refuses_a_body_that_sticks_slips_or_sinks_in():
    problem = pressed(square(12))
    right = qvi.solve(problem).u.x.array.copy()
    for wrong in (
        qvi.Contact(problem.contact.gap + shift, problem.contact.facets, d)
        for shift, d in (
            (1e-5, problem.contact.direction),
            (-1e-5, problem.contact.direction),
            (0, None),
        )
    ):
        qvi.solve(qvi.Problem(problem.F, problem.u, bcs=problem.bcs, contact=wrong))
        assert not qvi.verify(problem).passed
    problem.u.x.array[:] = right
    assert qvi.verify(problem).passed


def interior(b):
    return dolfinx.mesh.locate_entities(b.mesh, 1, lambda x: np.isclose(x[1], 0.5))


def scalar(b):
    u = fem.Function(fem.functionspace(b.mesh, basix.ufl.element("P", "quadrilateral", 1)))
    return qvi.Problem(
        u * ufl.TestFunction(u.function_space) * dx, u, contact=qvi.Contact(0, b.top)
    )


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda b: qvi.Contact(0, interior(b)),
            ValueError,
            "4 of the facets .* not on the boundary",
        ),
        (lambda b: qvi.Contact(0, [10**6] * (WORLD.rank == 0)), ValueError, "out of the range"),
        (lambda b: qvi.Contact(0, 1), TypeError, "integer indices"),
        (lambda b: qvi.Contact(0, b.bottom, (0, 0)), ValueError, "direction of Contact is zero"),
        (lambda b: qvi.Contact(0, b.bottom, b.x), ValueError, r"zero at 1 nodes, such as \(0, 0\)"),
        (lambda b: qvi.Contact(0, b.bottom, [0, np.nan]), ValueError, "direction.*NaN"),
        (lambda b: qvi.Contact(0, b.bottom, np.ones(3)), ValueError, r"shape \(2,\), not \(3,\)"),
        (lambda b: qvi.Contact(0, b.bottom, b.u), ValueError, "must not depend on u"),
        (lambda b: qvi.Contact(b.x, b.bottom), ValueError, "gap of Contact must be scalar"),
        (lambda b: qvi.Contact(None, b.bottom), TypeError, "gap of Contact must be a number"),
        (
            lambda b: qvi.Contact(-1, b.top),
            qvi.InfeasibleError,
            "Contact and the Dirichlet.*exclude",
        ),
        (lambda b: qvi.Contact(0, b.bottom, lambda x: x), TypeError, "interpolate"),
        (lambda b: b.bottom, TypeError, "must be a Contact"),
        (scalar, ValueError, "needs a displacement"),
    ],
)
def test_bad_contact(make, error, message):
    b = Body(square(4))
    with pytest.raises(error, match=message):
        qvi.solve(qvi.Problem(b.elastic(), b.u, bcs=[b.hold(b.top, [0, 0])], contact=make(b)))


def test_what_contact_cannot_be_combined_with():
    with pytest.raises(ValueError, match="'snes' cannot take the Contact here"):
        qvi.solve(hot(cube(2), lower=-1.0), obstacle_solver="snes")
    with pytest.raises(ValueError, match="no order"):
        qvi.minimal_solution(hot(square(4)))


@pytest.mark.slow
def test_a_solution_is_saved_and_found_again(folder):
    def make(comm):
        return hot(bodies.curved(square(6, "triangle", comm)), 2)

    result = qvi.solve(make(WORLD), checkpoint=qvi.Checkpoint(folder / "a.qvi"))
    alone = make(peer.MPI.COMM_SELF)
    qvi.load_solution(folder / "a.qvi", alone)
    assert qvi.verify(alone).passed and qvi.error_estimate(alone) < 1e-10
    again = qvi.solve(make(WORLD), checkpoint=qvi.Checkpoint(folder / "a.qvi", resume=True))
    assert again.iterations == result.iterations
    (found,) = qvi.find_solutions(make(WORLD))
    assert h1(found.u) == pytest.approx(h1(result.u)) and found.attracting


@pytest.mark.parallel
def test_a_gap_may_follow_the_body_and_cover_only_some_nodes():
    b = Body(square(12))
    gap, bcs = 0.1 * (b.x[0] + b.u[0] - 0.5) ** 2, [b.hold(b.top, [0.05, -0.03])]
    problem = qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(gap, b.bottom, [0.2, -1]))
    assert qvi.solve(problem).iterations <= 4
    oracle.assert_complementarity(problem)
    near = dolfinx.mesh.locate_entities(b.mesh, 0, lambda x: x[0] < 0.3)
    problem.contact = qvi.Contact(qvi.On(-0.01, 0, near), b.bottom)
    pressed = gathered(qvi.solve(problem).active).reshape(13, 13)
    assert pressed.sum() == pressed[0, :4].sum() > 0


@pytest.mark.parallel
def test_ranks_without_cells():
    nested = qvi.solve_nested(lambda mesh: hot(mesh, 2), bodies.curved(one_square()), 2)
    assert h1(nested.u) == pytest.approx(h1(qvi.solve(hot(square(4), 2)).u), rel=1e-8)
