"""Norm bounds and simplices."""

import basix.ufl
import dolfinx
import numpy as np
import peer
import pytest
import rules
import ufl
from dolfinx import fem
from support import WORLD, assemble, h1, interval, one_square, owned, square
from ufl import dx, grad, inner

import dolfinx_qvi as qvi


def vector(mesh, shape, degree=1, **options):
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=shape, **options)
    V = fem.functionspace(mesh, element)
    return fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)


def state_of(source, mesh):
    W = fem.functionspace(mesh, ("Lagrange", 1))
    T, q = fem.Function(W), ufl.TestFunction(W)
    return qvi.State((0.1 * inner(grad(T), grad(q)) + (T - source) * q) * dx(degree=3), T)


def saturated(mesh, degree=1, hot=False):
    u, v, x = vector(mesh, (2,), degree)
    load, radius = 40 * ufl.as_vector([ufl.cos(3 * x[0]), x[0] + 0.3]), fem.Constant(mesh, 1.0)
    state = state_of(u[0] ** 2, mesh) if hot else None
    bound = qvi.NormBound(u, radius + 0.3 * x[0] - (0.4 * state.T if hot else 0))
    F = (inner(grad(u), grad(v)) - inner(load, v)) * dx(degree=2 * degree + 1)
    problem = qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), constraints=[bound], state=state)
    problem.rules = [rules.norm_bound(lambda x, T: radius.value + 0.3 * x[0] - 0.4 * T)]
    problem.control = radius
    return problem


def phases(mesh, degree=1, hot=False):
    u, v, x = vector(mesh, (3,), degree)
    costs, total = (
        ufl.as_vector([(x[0] - a) ** 2 + a * x[1] / 5 for a in (0, 0.4, 1)]),
        fem.Constant(mesh, 1.0),
    )
    state = state_of(u[0], mesh) if hot else None
    F = (0.005 * inner(grad(u), grad(v)) + inner(0.05 * u + costs, v)) * dx(degree=2 * degree + 1)
    simplex = qvi.Simplex(u, total + (0.5 * state.T if hot else 0))
    problem = qvi.Problem(F, u, constraints=[simplex], state=state)
    problem.rules, problem.control = [rules.simplex(lambda x, T: total.value + 0.5 * T)], total
    return problem


KINDS = [saturated, phases]


@pytest.mark.parallel
def test_a_load_along_one_direction_meets_a_norm_bound_as_it_would_a_plain_one():
    """With f = 8 and the bound 1/4, the solution is 2x − 4x² up to x = 1/4, then flat."""
    u, v, _ = vector(interval(64), (3,))
    along = np.array([2, -1, 2]) / 3
    F = (inner(grad(u), grad(v)) - 8 * inner(ufl.as_vector(along), v)) * dx
    (bc,) = qvi.clamped(u.function_space)
    result = qvi.solve(qvi.Problem(F, u, bcs=[bc], constraints=[qvi.NormBound(u, 0.25)]))
    s = u.function_space.tabulate_dof_coordinates()[:, 0]
    s = np.minimum(np.minimum(s, 1 - s), 0.25)
    assert np.allclose(u.x.array.reshape(-1, 3), np.outer(2 * s - 4 * s**2, along), atol=1e-11)
    (q,) = result.multipliers
    assert [assemble(q[i] * dx) for i in range(3)] == pytest.approx(4 * along)
    assert result.reaction(bc) == pytest.approx(-4 * along)
    assert assemble(result.active[0] * dx) == pytest.approx(0.5, abs=1 / 60)


@pytest.mark.parallel
def test_two_phases_are_one_between_two_bounds():
    mesh = square(12)
    (u, v, x), (c, q, _) = vector(mesh, (2,)), vector(mesh, None)
    load = 5 * ufl.sin(5 * x[0] + x[1])
    F = (inner(0.1 * grad(u), grad(v)) + inner(u, v) - load * v[0]) * dx(degree=3)
    result = qvi.solve(qvi.Problem(F, u, constraints=[qvi.Simplex(u, 2.0)]))
    G = (inner(0.2 * grad(c), grad(q)) + (2 * c - 2 - load) * q) * dx(degree=3)
    qvi.solve(qvi.Problem(G, c, lower=0, upper=2))
    assert h1(u - ufl.as_vector([c, 2 - c])) < 1e-9
    balance = ufl.replace(F, {v: ufl.as_vector([x[0], 1 + x[1]])})
    (multiplier,) = result.multipliers
    lumped = inner(multiplier, ufl.as_vector([x[0], 1 + x[1]])) * dx(scheme="vertex", degree=1)
    assert assemble(balance) == pytest.approx(-assemble(lumped))


@pytest.mark.parallel
def test_cell_by_cell_a_simplex_gives_the_projection_onto_it():
    mesh = square(3)
    V = fem.functionspace(mesh, ("DG", 0, (4,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = inner(u - ufl.as_vector([0.9, 0.5, -1.0, 0.1]), v) * dx
    qvi.solve(qvi.Problem(F, u, constraints=[qvi.Simplex(u)]))
    assert np.allclose(u.x.array.reshape(-1, 4), [0.7, 0.3, 0, 0])


@pytest.mark.parametrize("symmetry", [None, True])
def test_the_norm_of_a_tensor_counts_each_entry(symmetry):
    u, v, _ = vector(square(3), (2, 2), symmetry=symmetry)
    target = ufl.as_matrix([[1.0, 2.0], [2.0, -4.0]])
    F = (inner(u - target, v) + inner(grad(u), grad(v))) * dx
    result = qvi.solve(qvi.Problem(F, u, constraints=[qvi.NormBound(u, 1.0)]))
    assert h1(u - target / 5) < 1e-9 and h1(result.multipliers[0] - 0.8 * target) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("part", [lambda z: ufl.split(z)[1], lambda z: z.sub(1)])
def test_each_part_of_a_mixed_unknown_may_have_its_own_constraint(part):
    mesh = square(4)
    own = [
        basix.ufl.element("Lagrange", "quadrilateral", k, shape=(n,)) for k, n in ((1, 3), (2, 2))
    ]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(own))
    z, v = fem.Function(W), ufl.TestFunction(W)
    F = (inner(z - ufl.as_vector([1, 1, -1, 3, 4]), v) + inner(grad(z), grad(v))) * dx
    constraints = [qvi.Simplex(ufl.split(z)[0]), qvi.NormBound(part(z), 1.0)]
    result = qvi.solve(qvi.Problem(F, z, constraints=constraints, upper=[[0.25, None, None], None]))
    assert h1(z - ufl.as_vector([0.25, 0.75, 0, 0.6, 0.8])) < 1e-9
    assert h1(result.multipliers[0] - ufl.as_vector([0.25, 0.25, -1])) < 1e-8
    assert h1(result.multipliers[1] - ufl.as_vector([2.4, 3.2])) < 1e-8
    assert assemble(result.multiplier[0] * dx) == pytest.approx(0.5)


def test_a_norm_bound_alone_may_hold_a_field_or_shut_it_in():
    u, v, _ = vector(square(6), (2,))
    radius = fem.Constant(u.function_space.mesh, 2.0)
    F = (inner(grad(u), grad(v)) - 3 * v[0] + 4 * v[1]) * dx
    with qvi.Solver(qvi.Problem(F, u, constraints=[qvi.NormBound(u, radius)])) as solver:
        solver.solve()
        assert np.allclose(u.x.array.reshape(-1, 2), [1.2, -1.6])
        radius.value = 0.0
        assert (
            h1(solver.solve().multipliers[0] - ufl.as_vector([3, -4])) < 1e-9
            and not u.x.array.any()
        )


@pytest.mark.parallel
@pytest.mark.parametrize("make", KINDS)
def test_a_constraint_that_follows_the_state_takes_few_newton_steps(make):
    result = qvi.solve(problem := make(square(10), hot=True))
    assert result.iterations <= 4 and peer.defect(problem) < 1e-9
    owned(problem.u)[::7] *= 1 - 1e-5
    assert 3e-6 < qvi.verify(problem).defect < 3e-5


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("hot", [False, True])
@pytest.mark.parametrize("make", KINDS)
def test_a_gradient_is_the_limit_of_differences(make, hot):
    problem = make(square(8), hot=hot)
    J, values = (problem.u[0] ** 2 + problem.u[1]) * dx, []
    for step in 1e-6, -1e-6, 0:
        problem.control.value = 1 + step
        result = qvi.solve(problem, rtol=1e-13)
        values.append(assemble(J))
    slope = qvi.gradient(problem, J, problem.control)
    assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-6)
    with pytest.raises(ValueError, match=r"multipliers\[0\], which has no derivative"):
        qvi.gradient(problem, result.multipliers[0][0] * dx, problem.control)


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("make", KINDS)
def test_nested_solves_take_as_many_cycles_on_each_mesh(make, degree):
    made, cycles = [], []
    for refinements in 5 - degree, 7 - degree:
        result = qvi.solve_nested(
            lambda mesh: made.append(make(mesh, degree)) or made[-1],
            one_square(),
            refinements + 1,
            linear_solver="multigrid",
        )
        cycles.append(result.work.inner_krylov_iterations / result.work.obstacle_steps)
    assert peer.defect(made[-1]) < 1e-9 and cycles[1] < 1.5 * cycles[0]


@pytest.mark.slow
def test_the_work_from_zero_hardly_grows_though_the_held_directions_turn():
    coarse, fine = (qvi.solve(saturated(square(n))).work for n in (64, 512))
    assert fine.obstacle_steps <= 1.5 * coarse.obstacle_steps
    assert fine.inner_krylov_iterations <= 1.5 * coarse.inner_krylov_iterations


@pytest.mark.slow
@pytest.mark.usefixtures("small_survey")
@pytest.mark.parametrize(("make", "tolerance"), [(saturated, 0.6), (phases, 0.3)])
def test_an_adaptive_solve_reaches_its_tolerance(make, tolerance):
    result = qvi.solve_adaptive(make, square(4, "triangle"), tolerance=tolerance)
    fine = qvi.solve_nested(lambda mesh: make(mesh, 2), square(6, "triangle"), 4).u
    V, moved = fine.function_space, fine.copy()
    cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
    data = fem.create_interpolation_data(V, result.u.function_space, cells, 1e-10)
    moved.interpolate_nonmatching(result.u, cells, data)
    moved.x.scatter_forward()
    assert 0.5 < h1(moved - fine) / result.discretization_error < 1.1


@pytest.mark.parallel
@pytest.mark.parametrize("make", KINDS)
def test_a_checkpoint_resumes_and_knows_its_constraint(make, folder):
    def solve(problem, **options):
        return qvi.solve(problem, checkpoint=qvi.Checkpoint(folder / "c", resume=True), **options)

    first = solve(make(square(6), hot=True), max_it=1, raise_on_failure=False)
    (other := make(square(6), hot=True)).control.value = 1.001
    with pytest.raises(ValueError, match="another model"):
        solve(other)
    assert solve(make(square(6), hot=True)).history[0] == first.history[0]


def test_methods_that_cannot_take_a_constraint_say_so():
    for make in KINDS:
        for options in (
            {"method": qvi.MoreauYosida(rho=1e-3)},
            {"obstacle_solver": "path_following"},
        ):
            with pytest.raises(ValueError, match=r"cannot take the (NormBound|Simplex)"):
                qvi.solve(make(square(3)), **options)
        with pytest.raises(ValueError, match="no order"):
            qvi.maximal_solution(make(square(3)))
    with pytest.raises(ValueError, match="'snes' cannot take the Simplex"):
        qvi.solve(phases(square(3)), obstacle_solver="snes")
    qvi.solve(problem := saturated(square(8)), obstacle_solver="snes")
    assert peer.defect(problem) < 1e-9


def held(u, value):
    V = u.function_space
    left = dolfinx.mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] == 0)
    return [fem.dirichletbc(value, fem.locate_dofs_topological(V.sub(0), 1, left), V.sub(0))]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            lambda u: {"constraints": [qvi.Simplex(u)], "upper": 0.3},
            "Simplex and the upper bound exclude",
        ),
        (
            lambda u: {"constraints": [qvi.Simplex(u)], "upper": [-1, 5, 5]},
            "Simplex and the upper bound",
        ),
        (lambda u: {"constraints": [qvi.Simplex(u, -1)]}, "Simplex admits nothing at 16 nodes"),
        (lambda u: {"constraints": [qvi.NormBound(u, -1)]}, "NormBound admits nothing"),
        (
            lambda u: {"constraints": [qvi.NormBound(u, 1)], "lower": 0.6},
            "NormBound and the lower bound",
        ),
        (
            lambda u: {"constraints": [qvi.NormBound(u, 1)], "bcs": held(u, 2.0)},
            "Dirichlet.* at 4 nodes",
        ),
        (
            lambda u: {"constraints": [qvi.Simplex(u)], "bcs": held(u, -0.5)},
            "Simplex and the Dirichlet",
        ),
        (
            lambda u: {"constraints": [qvi.Simplex(u), qvi.NormBound(u, 0.5)]},
            r"\[0\] and the NormBound",
        ),
    ],
)
def test_constraints_that_exclude_each_other_are_named(parts, message):
    u, v, x = vector(square(3), (3,))
    with pytest.raises(qvi.InfeasibleError, match=message):
        qvi.solve(qvi.Problem((inner(u, v) - x[0] * v[0]) * dx, u, **parts(u)))
    assert not u.x.array.any()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda u: [qvi.NormBound(2 * u, 1)], ValueError, "must be the problem's u or a part"),
        (lambda u: [qvi.NormBound(u.copy(), 1)], ValueError, "must be the problem's u or a part"),
        (lambda u: [qvi.NormBound(grad(u[0]), 1)], ValueError, "must be the problem's u or a part"),
        (lambda u: [qvi.NormBound(1, u)], TypeError, "field of NormBound must be u"),
        (lambda u: [qvi.NormBound(u, u)], ValueError, "bound of NormBound must be scalar"),
        (lambda u: [qvi.NormBound(u, None)], TypeError, "bound of NormBound must be a number"),
        (lambda u: [qvi.NormBound(u, ufl.ln(u[0] - 1))], ValueError, "NormBound are NaN"),
        (lambda u: [qvi.Simplex(u[0])], ValueError, "two or more"),
        (lambda u: [qvi.Simplex(u, np.nan)], ValueError, "total of Simplex is NaN"),
        (lambda u: [qvi.Simplex(u, np.inf)], ValueError, "Simplex"),
        (lambda u: qvi.Simplex(u), TypeError, "must be a list"),
        (lambda u: [u], TypeError, "may hold a NormBound or a Simplex"),
        (lambda u: [qvi.Contact(0)], TypeError, "as contact="),
    ],
)
def test_a_bad_constraint(make, error, message):
    u, v, _ = vector(square(2, comm=WORLD), (2,))
    with pytest.raises(error, match=message):
        qvi.solve(qvi.Problem(inner(u, v) * dx, u, constraints=make(u)))


@pytest.mark.parallel
def test_nothing_passes_for_a_solution_of_constraints_that_admit_none():
    u, v, _ = vector(square(3), (2,))
    F = inner(u, v) * dx
    crossed = {"lower": [1, None], "upper": [0, None], "constraints": [qvi.NormBound(u, 5)]}
    assert not qvi.verify(qvi.Problem(F, u, **crossed)).passed
    u.x.array[:] = -1.0
    assert not qvi.verify(qvi.Problem(F, u, constraints=[qvi.NormBound(u, -1)])).passed


def test_a_small_radius_beside_huge_ones_counts_and_a_zero_one_is_a_kink():
    u, v, x = vector(mesh := square(4), (2,))
    radius = fem.Constant(mesh, 1e-6)
    bound = qvi.NormBound(u, ufl.conditional(x[0] < 0.01, radius, 1e9))
    problem = qvi.Problem((inner(grad(u), grad(v)) - 1e-5 * v[0]) * dx, u, constraints=[bound])
    qvi.solve(problem)
    assert assemble(u[0] * dx) == pytest.approx(1e-6 + 1e-5 * (1 / 3 - 1 / 192))
    radius.value = 0.0
    qvi.solve(problem)
    with pytest.warns(UserWarning, match="norm bound of zero"):
        qvi.gradient(problem, u[0] * dx, radius)


@pytest.mark.parametrize("radius", [0.1, 0.5, 0.57])
def test_a_ball_that_misses_the_simplex_is_named_under_any_load(radius):
    u, v, x = vector(square(4), (3,))
    F = (inner(grad(u), grad(v)) + inner(u, v) - 9 * ufl.sin(5 * x[0]) * v[0] - 3 * v[1]) * dx
    with pytest.raises(qvi.InfeasibleError, match=r"Simplex.* and the NormBound"):
        qvi.solve(qvi.Problem(F, u, constraints=[qvi.Simplex(u), qvi.NormBound(u, radius)]))
