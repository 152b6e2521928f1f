"""Coulomb friction in histories, on several meshes, in gradients, and in the outputs."""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from rubbing import Body, block, punch, uniform
from support import WORLD, assemble, h1, owned
from test_friction import census, obeys_the_law
from ufl import dot, ds, dx, grad, inner

import dolfinx_qvi as qvi

slow = pytest.mark.slow


def rocking(t):
    """From 0 to 1, then to −1, and back."""
    return ufl.max_value(ufl.min_value(t, 2 - t), t - 4)


def shear_cell(mesh, moves, previous=None):
    """A uniform stress. Its shear is that of a unit spring and a slider that bears 0.015."""
    body = Body(mesh, 0.25)
    t, n = body.constant(0.0), ufl.FacetNormal(mesh)
    # On its sides, the shear stress is the body's own.
    side = ufl.as_vector([-0.01, grad(body.u)[0, 1] + grad(body.u)[1, 0]])
    body.F -= n[0] * dot(side, body.v) * ds
    base, way = (
        body.moved(body.facets(lambda x: np.isclose(x[1], -1)), [0, 0.01]),
        0.04 * rocking(t),
    )
    data = {body.move: ufl.as_vector([way, 0.01])} if moves == "body" else None
    floor = 0.0 if data else qvi.Obstacle(lambda y: -y[1], shift=[-way, 0])
    return body.problem(floor, 0.5, [base], previous=previous and body.z.copy()), t, data


def spring_and_slider(times):
    forces = [0.0]
    for move in np.diff(0.04 * np.interp([0, *times], [0, 1, 3, 5], [0, 1, -1, 1])):
        forces.append(np.clip(forces[-1] - move, -0.015, 0.015))
    return forces[1:]


@pytest.mark.parallel
@pytest.mark.parametrize("previous", [None, True])
@pytest.mark.parametrize("moves", ["body", "obstacle"])
def test_a_loop_of_hysteresis(moves, previous):
    problem, t, data = shear_cell(block("quadrilateral", 4), moves, previous)
    results = [*qvi.evolve(problem, t, 2.0, step=0.25, data=data)]
    results += qvi.evolve(problem, t, 4.0, step=0.25, data=data)
    exact = spring_and_slider([own.parameter for own in results])
    assert [own.contacts[0].force[0] for own in results] == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("anew", [False, True])
def test_the_same_loop_by_hand(anew):
    problem, t, _ = shear_cell(block("quadrilateral", 4), "obstacle", previous=True)
    times, forces = np.arange(1, 13) / 4, []
    for t.value in times:
        if anew:
            problem = qvi.Problem(problem.F, problem.u, bcs=problem.bcs, contact=problem.contact)
        forces.append(qvi.solve(problem).contacts[0].force[0])
        problem.contact.previous.x.array[:] = problem.u.x.array.astype(np.float32)
    assert forces == pytest.approx(spring_and_slider(times), abs=1e-8)


def test_a_loop_may_try_other_shifts_and_is_warned_of_values_that_belong_to_none():
    problem, t, _ = shear_cell(block("quadrilateral", 4), "obstacle", previous=True)
    previous, t.value = problem.contact.previous.x.array, 1.0
    kept = qvi.solve(problem).u.x.array.copy()
    t.value = 3.0
    qvi.solve(problem)
    previous[:], t.value = kept, 1.25
    assert qvi.solve(problem).contacts[0].force[0] == pytest.approx(-0.005)
    previous *= 1.1
    with pytest.warns(UserWarning, match="no copy of a recent solution"):
        qvi.solve(problem)


@pytest.mark.parametrize("previous", [None, True])
def test_a_solve_from_zero_forgets_a_run(previous):
    problem, t, _ = shear_cell(block("quadrilateral", 4), "obstacle", previous)
    assert list(qvi.evolve(problem, t, 1.0, step=0.5))
    (problem.contact.previous if previous else problem.u).x.array[:], t.value = 0.0, 0.25
    assert qvi.solve(problem).contacts[0].force[0] == pytest.approx(-0.01)


def test_a_run_keeps_the_way_of_a_solve_that_previous_has_not_followed():
    problem, t, _ = shear_cell(block("quadrilateral", 4), "obstacle", previous=True)
    t.value = 0.25
    qvi.solve(problem)
    (result,) = qvi.evolve(problem, t, 0.3, step=0.05)
    assert result.contacts[0].force[0] == pytest.approx(-0.012)


@pytest.mark.parametrize("moves", ["body", "obstacle"])
def test_a_run_goes_on_from_a_single_solve(moves):
    problem, t, data = shear_cell(block("quadrilateral", 4), moves)
    t.value, problem.model.move.value = 1.0, [0.04 * bool(data), 0.01]
    qvi.solve(problem)
    forces = [own.contacts[0].force[0] for own in qvi.evolve(problem, t, 2.0, step=0.25, data=data)]
    assert forces == pytest.approx(spring_and_slider(1 + np.arange(5) / 4)[1:], abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("moves", ["body", "obstacle"])
def test_a_history_resumes(moves, folder):
    forces = {}
    for stop in 1.5, None:
        problem, t, data = shear_cell(block("quadrilateral", 4), moves)
        checkpoint = qvi.Checkpoint(folder / "run.qvi", resume=True)
        for result in qvi.evolve(problem, t, 3.0, step=0.25, data=data, checkpoint=checkpoint):
            forces[result.parameter] = result.contacts[0].force[0]
            if result.parameter == stop:
                forces[0.25] = "kept"
                break
    assert forces.pop(0.25) == "kept"
    assert [*forces.values()] == pytest.approx(spring_and_slider([0.25, *forces])[1:], abs=1e-10)


def test_a_checkpoint_of_another_coefficient_is_not_taken_for_a_solution(folder):
    for mu in 0.2, 0.4:
        problem = punch(block("triangle", 8), mu)
        checkpoint = qvi.Checkpoint(folder / "solve.qvi", resume=True)
        if mu == 0.2:
            qvi.solve(problem, checkpoint=checkpoint)
    with pytest.raises(ValueError, match=r"another|differ"):
        qvi.solve(problem, checkpoint=checkpoint)


def test_follow_refuses_friction():
    problem = punch(block("triangle", 4), 0.5)
    with pytest.raises(ValueError, match="takes no friction"):
        next(qvi.follow(problem, problem.model.curvature, 1.0))


@slow
@pytest.mark.parallel
@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.parametrize(("cell", "n"), [("triangle", 10), ("hexahedron", 3)])
def test_nested(cell, n, ball):
    problems = []

    def make(mesh):
        problems.append(punch(mesh, 0.4, (0.02, 0.02), ball=ball))
        return problems[-1]

    result = qvi.solve_nested(make, block(cell, n), 2)
    assert obeys_the_law(problems[-1]) and all(census(result))


@slow
@pytest.mark.parallel
@pytest.mark.usefixtures("small_survey")
def test_adaptive():
    """The error is measured against a mesh that is three times finer all over."""

    def make(mesh):
        return punch(mesh, 0.4, (0.02, 0.02))

    result = qvi.solve_adaptive(make, block("triangle", 6), tolerance=2e-3)
    finer = qvi.solve_nested(make, result.u.function_space.mesh, 2).u
    cells = np.arange(len(finer.function_space.dofmap.list), dtype=np.int32)
    found = fem.create_interpolation_data(finer.function_space, result.u.function_space, cells)
    (coarse := finer.copy()).interpolate_nonmatching(result.u, cells, found)
    coarse.x.scatter_forward()
    assert 0.5 < h1(finer - coarse) / result.discretization_error < 1.2


@slow
@pytest.mark.usefixtures("small_survey")
def test_a_uniform_slide_has_no_error_to_estimate():
    result = qvi.solve_adaptive(
        lambda m: uniform(m, 0.1, 0.01)[0], block("triangle", 4), tolerance=1e-7
    )
    assert len(result.levels) == 1


def differences(problem, J, control, way, step=1e-6):
    """Those of each functional, which is a function of a result."""
    values, found = control.value if isinstance(control, fem.Constant) else control.x.array, []
    for move in step, -2 * step:
        values += move * way
        found.append([assemble(own(qvi.solve(problem, rtol=1e-13))) for own in J])
    values += step * way
    return np.subtract(*found) / (2 * step)


def assert_gradients(problem, J, controls):
    for control in controls:
        is_constant = isinstance(control, fem.Constant)
        way = 1 + np.arange(control.value.size).reshape(control.value.shape) if is_constant else 1.0
        result = qvi.solve(problem, rtol=1e-13)
        slopes = [qvi.gradient(problem, own(result), control) for own in J]
        slopes = [
            np.sum(way * g) if is_constant else WORLD.allreduce(owned(g).sum()) for g in slopes
        ]
        assert slopes == pytest.approx(differences(problem, J, control, way), rel=1e-5, abs=1e-11)


def functionals(body):
    return (
        lambda result: dot(body.u, body.u) * dx,
        lambda result: result.contacts[0].pressure ** 2 * (1 + body.x[0]) * ds,
    )


@slow
@pytest.mark.parallel
@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.parametrize(("cell", "n"), [("triangle", 12), ("hexahedron", 5)])
def test_gradients(cell, n, ball):
    problem = punch(block(cell, n), 0.3, (0.015, 0.03), turn=1, ball=ball)
    body = problem.model
    assert all(census(qvi.solve(problem)))
    controls = body.mu, body.previous, body.shift if ball else body.curvature
    assert_gradients(problem, functionals(body), controls)


def heated(mesh):
    """The coefficient, and the gap, fall with a temperature that the strain feeds."""
    body = punch(mesh, 0.5, (0.02, 0.03)).model
    T = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    q, body.fading = ufl.TestFunction(T.function_space), body.constant(1.0)
    G = (0.02 * inner(grad(T), grad(q)) + (T - 500 * inner(grad(body.u), grad(body.u))) * q) * dx
    gap = 0.2 * sum((body.x[i] - 0.5) ** 2 for i in range(body.d - 1)) - 0.003 * T
    base = body.moved(body.facets(lambda x: np.isclose(x[-1], -1)), [0.02] * (body.d - 1) + [0.03])
    return body.problem(gap, body.mu / (1 + body.fading * T), [base], state=qvi.State(G, T))


@slow
@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "n"), [("triangle", 12), ("hexahedron", 5)])
def test_a_coefficient_that_holds_the_state(cell, n):
    problem = heated(block(cell, n))
    assert qvi.solve(problem).iterations <= 6
    assert_gradients(problem, functionals(problem.model), [problem.model.fading])


def test_the_gradient_by_a_coefficient_of_zero_is_that_from_above():
    problem = punch(block("triangle", 6), 0.0)
    J, mu = problem.u[0] * dx, problem.model.mu
    qvi.solve(problem)
    slope, before, mu.value = qvi.gradient(problem, J, mu), assemble(J), 1e-7
    qvi.solve(problem, rtol=1e-13)
    assert slope == pytest.approx((assemble(J) - before) / 1e-7, rel=1e-5)


def test_a_gradient_of_the_shear_is_refused():
    problem = punch(block("triangle", 6), 0.3)
    shear = qvi.solve(problem).contacts[0].shear
    with pytest.raises(ValueError, match="shear, which has no derivative"):
        qvi.gradient(problem, shear[0] * ds, problem.model.mu)


def test_a_gradient_at_the_point_of_slipping_warns():
    problem, _ = uniform(block("triangle", 4), 0.5, 0.015)
    qvi.solve(problem)
    with pytest.warns(UserWarning, match="about to slip"):
        qvi.gradient(problem, problem.u[0] * dx, problem.contact.friction)


def test_a_gradient_that_would_tear_a_node_from_its_rollers_warns(recwarn):
    problem = punch(block("quadrilateral", 6), 0.8, (0, 0.1), ball=True)
    body = problem.model
    rollers = body.held(body.facets(lambda x: np.isclose(x[0], 0)), 0)
    problem = qvi.Problem(body.F, body.z, bcs=[*problem.bcs, rollers], contact=problem.contact)
    body.shift.value, J = [-0.5, 0], body.u[1] * dx
    body.previous.x.array[::2] = 0.5
    qvi.solve(problem)
    qvi.gradient(problem, J, body.mu)
    assert not recwarn
    with pytest.warns(UserWarning, match="about to slip"):
        qvi.gradient(problem, J, body.shift)


@pytest.mark.serial
def test_a_file_has_the_shear_and_the_nodes_that_stick(folder):
    result = qvi.solve(uniform(block("triangle", 4), 0.5, 0.01)[0])
    qvi.write_fields(folder / "fields.xdmf", result)
    grid = meshio.read(folder / "fields.xdmf")
    on_top = grid.points[:, 1] == 0
    assert grid.point_data["contact_shear"][:, 0] == pytest.approx(-0.01 * on_top)
    assert np.array_equal(grid.point_data["sticking"].ravel(), on_top)


@slow
@pytest.mark.serial
@pytest.mark.parametrize(("cell", "n"), [("triangle", 12), ("hexahedron", 5)])
def test_the_pictures_tell_stick_from_slip(cell, n):
    pytest.importorskip("matplotlib")
    result = qvi.solve(punch(block(cell, n), 0.3, (0.015, 0.02)))
    lines = {line.get_label(): line for line in qvi.plot.contact_set(result).axes[0].lines}
    assert tuple(len(lines[name].get_xdata()) for name in ("slip", "stick")) == census(result)
    try:
        status = qvi.plot.surfaces(result, fields=["status"]).meshes[0]["values"]
    except qvi.plot.PlotError:
        pytest.skip("PyVista cannot render here")
    assert tuple(np.bincount(status.astype(int))[1:]) == census(result)
