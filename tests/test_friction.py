"""Coulomb friction in one step, against closed forms and a check of its law by SciPy alone."""

import math

import numpy as np
import peer
import pytest
import rubbing
import rules
import ufl
from dolfinx import fem
from random_friction import slip_origin
from rubbing import Body, block, incline, punch, uniform
from support import WORLD, owned, square
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

slow = pytest.mark.slow
ELEMENTS = [("triangle", 5, 1), ("quadrilateral", 3, 2), ("hexahedron", 3, 1)]


def plate(cell, n):
    return block(cell, n, sides=[1] * (1 + (cell in ("hexahedron", "tetrahedron"))) + [0.25])


def obeys_the_law(problem):
    return peer.defect(problem) < 1e-8


def census(result, number=0):
    """How many nodes slip, and how many stick."""
    own = result.contacts[number]
    active, sticking = (WORLD.allreduce(owned(f).sum()) for f in (own.active, own.sticking))
    return active - sticking, sticking


@pytest.mark.parametrize(("mu", "d"), [(0.1, 0.01), (0.5, 0.01), (2, 0.1), (math.inf, 0.1)])
@pytest.mark.parametrize(
    ("cell", "n", "degree"), [*ELEMENTS, pytest.param("tetrahedron", 3, 2, marks=slow)]
)
def test_uniform_stick_and_full_sliding(cell, n, degree, mu, d):
    problem, exact = uniform(block(cell, n), mu, d, degree, turn=1)
    result, body = qvi.solve(problem), problem.model
    x, u = body.nodes(result.u)
    assert u == pytest.approx(exact(x), abs=1e-11)
    (contact,), tau = result.contacts, min(d, 0.03 * mu)
    traction = [*(-tau * np.array([1.0] if body.d == 2 else [0.8, 0.6])), -0.03]
    assert body.turn @ contact.force == pytest.approx(traction)
    on_top = np.isclose(x[:, -1], 0)
    assert body.nodes(contact.pressure)[1] == pytest.approx(0.03 * on_top, abs=1e-9)
    shear = np.outer(on_top, [*traction[:-1], 0])
    assert body.nodes(contact.shear)[1] == pytest.approx(shear, abs=1e-9)
    assert np.array_equal(body.nodes(contact.sticking)[1], on_top & (d < 0.03 * mu))


@pytest.mark.parallel
@pytest.mark.parametrize("share", [0.3, 0.999])
@pytest.mark.parametrize(("cell", "n"), [("quadrilateral", 12), ("hexahedron", 4)])
def test_a_block_rests_on_an_incline(cell, n, share):
    problem = incline(plate(cell, n), share, turn=2)
    force = problem.model.turn @ qvi.solve(problem).contacts[0].force
    assert np.linalg.norm(force[:-1]) / -force[-1] == pytest.approx(0.5 * share, rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("share", [1.001, 3])
@pytest.mark.parametrize(("cell", "n"), [("quadrilateral", 12), ("hexahedron", 4)])
def test_beyond_its_threshold_it_has_no_equilibrium(cell, n, share):
    with pytest.raises(qvi.ConvergenceError, match="no equilibrium") as caught:
        qvi.solve(incline(plate(cell, n), share, turn=2))
    assert caught.value.result.work.obstacle_steps <= 30


def rubber_on_an_incline(cell, n, share):
    body, angle = Body(plate(cell, n)), np.arctan(0.5 * share)
    stretch = ufl.Identity(body.d) + grad(body.u)
    volume = ufl.ln(ufl.det(stretch))
    body.F = ufl.derivative(
        (inner(stretch, stretch) / 2 - volume + volume**2) * dx(degree=3), body.z
    )
    load = body.vector([0.01 * np.sin(angle), *[0] * (body.d - 2), 0.01 * np.cos(angle)])
    body.F -= inner(load, body.v) * dx(degree=3)
    return body.problem(0.0, 0.5, previous=body.z.copy())


@slow
@pytest.mark.parametrize(("cell", "n"), [("quadrilateral", 12), ("hexahedron", 4)])
def test_so_has_a_block_of_rubber(cell, n):
    assert qvi.solve(rubber_on_an_incline(cell, n, 0.99)).converged
    with pytest.raises(qvi.ConvergenceError, match="no equilibrium") as caught:
        qvi.solve(rubber_on_an_incline(cell, n, 1.01))
    assert caught.value.result.work.obstacle_steps <= 40


@pytest.mark.parametrize("floor", ["plane", "hump"])
def test_only_an_obstacle_that_is_flat_all_over_is_said_to_give_none(floor):
    body = incline(plate("quadrilateral", 4), 1.2).model
    hump = (lambda y: 0) if floor == "plane" else (lambda y: 0.8 * ufl.exp(-((y[0] - 7) ** 2)))
    problem = body.problem(qvi.Obstacle(lambda y: -y[1] - hump(y)), 0.5)
    try:
        said = qvi.solve(problem, max_seconds=1).reason
    except qvi.ConvergenceError as error:
        said = str(error)
    assert ("no equilibrium" in said) == (floor == "plane")


def test_a_reaction_may_stop_a_fall_however_far_on():
    u = fem.Function(fem.functionspace(square(4), ("Lagrange", 1)))
    v = ufl.TestFunction(u.function_space)
    F = (inner(grad(u), grad(v)) + (0.01 * ufl.max_value(u - 2000, 0) - 1) * v) * dx
    assert owned(qvi.solve(qvi.Problem(F, u, lower=0.0)).u) == pytest.approx(2100)


def test_a_spring_lets_it_slide_so_far():
    problem, angle = incline(plate("quadrilateral", 12), 1.5, spring=0.01), np.arctan(0.75)
    mean = WORLD.allreduce(fem.assemble_scalar(fem.form(4 * qvi.solve(problem).u[0] * dx)))
    assert mean == pytest.approx(np.sin(angle) - 0.5 * np.cos(angle), rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("has_slid", [True, False])
@pytest.mark.parametrize("way", [1e2, 3e7, 1e9])
def test_the_judge_refuses_a_block_that_has_run_away(way, has_slid):
    """Its shape is that of a block which friction just holds, and it sticks or slides far off."""
    body = incline(plate("quadrilateral", 12), 0.9999).model
    tilt, previous = body.constant(0.0), body.z.copy()
    body.F -= tilt * body.v[0] * dx
    qvi.solve(problem := body.problem(0.0, 0.5, previous=previous))
    body.z.x.array[::2] += way
    previous.x.array[::2] = 0 if has_slid else way
    tilt.value = 1e-3
    assert not qvi.verify(problem).passed


@pytest.mark.parallel
def test_only_the_balance_of_forces_shows_an_overload_on_a_block_that_sticks_far_off():
    body = incline(plate("quadrilateral", 12), 0.3).model
    tilt, previous = body.constant(0.0), body.z.copy()
    body.F -= tilt * body.v[0] * dx
    qvi.solve(problem := body.problem(0.0, 0.5, previous=previous))
    body.z.x.array[::2] += 3e8
    previous.x.array[::2] = 3e8
    assert qvi.verify(problem).passed
    tilt.value = 0.005
    assert not qvi.verify(problem).passed


@pytest.mark.parametrize(("nu", "modulus"), [(None, 2), pytest.param(0.5, 4, marks=slow)])
def test_cattaneos_cylinder(nu, modulus):
    problem = rubbing.cattaneo(1 / 32, nu)
    P, c, *errors = rubbing.traction_errors(problem, qvi.solve(problem), modulus)
    assert (P, c) == pytest.approx((0.03444, 0.529) if nu else (0.0159, 0.489), rel=0.01)
    assert max(errors) < 0.02


@slow
def test_mindlins_sphere():
    problem = rubbing.mindlin(1 / 12)
    _, c, *errors = rubbing.traction_errors(problem, qvi.solve(problem), 2)
    assert c == pytest.approx(0.642, rel=0.01) and max(errors) < 0.06


@slow
@pytest.mark.parallel
def test_spences_punch_with_a_plane_of_symmetry():
    problem = rubbing.spence(h := 1 / 32)
    x, sticking = problem.model.nodes(qvi.solve(problem).contacts[0].sticking)
    assert x[sticking > 0, 0].max() + h / 2 == pytest.approx(0.499, abs=1.5 * h)


@pytest.mark.parallel
@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.parametrize(("cell", "n"), [("triangle", 12), ("hexahedron", 5)])
def test_a_turned_body_gives_the_same(cell, n, ball):
    problems = [
        punch(block(cell, n), 0.3, (0.015, 0.02), turn=turn, ball=ball) for turn in (None, 3)
    ]
    results = [*map(qvi.solve, problems)]
    plain, turned = (own.model.nodes(own.u)[1] for own in problems)
    assert turned == pytest.approx(plain, abs=1e-10) and all(map(obeys_the_law, problems))
    assert census(results[0]) == census(results[1]) and all(census(results[0]))


@slow
@pytest.mark.parallel
@pytest.mark.parametrize("mu", [0.3, math.inf])
@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.parametrize(
    "kind", [{"degree": 2}, {"degree": 2, "nu": 0.5}, {"rubber": True}], ids=str
)
def test_other_bodies(kind, ball, mu):
    problem = punch(block("triangle", 10), mu, (0.04, 0.05), ball=ball, **kind)
    slips, sticks = census(qvi.solve(problem))
    assert obeys_the_law(problem) and sticks and (slips or mu > 1)


@slow
@pytest.mark.parallel
@pytest.mark.parametrize("mu", [0.1, 0.5, 1])
@pytest.mark.parametrize("ball", [False, True])
def test_the_steps_hardly_grow_with_the_mesh(ball, mu):
    results = [
        qvi.solve(punch(block("quadrilateral", n), mu, ball=ball)) for n in (24, 48, 96, 192)
    ]
    steps = [result.work.obstacle_steps for result in results]
    # A contact zone that starts too wide loses half of its excess in each step.
    assert max(steps) <= min(15, 2 * steps[0])
    assert results[-1].work.inner_krylov_iterations <= 10 * steps[-1]


@pytest.mark.parametrize("way", [0.0, 0.004])
def test_rollers_at_nodes_in_contact(way):
    """If they move, they force a slip on those nodes, which then no longer stick."""
    problem = punch(block("hexahedron", 4), 0.8, (0.005, 0.2))
    body = problem.model
    side = body.facets(lambda x: np.isclose(x[0], 0) & (x[2] > -0.3))
    contact = problem.contact
    held = qvi.Problem(body.F, body.z, bcs=[*problem.bcs, body.held(side, 0, way)], contact=contact)
    result, held.rules = qvi.solve(held), problem.rules
    x, sticking = body.nodes(result.contacts[0].sticking)
    assert obeys_the_law(held) and sticking[np.isclose(x[:, 0], 0)].any() == (way == 0)
    forces = [result.contacts[0].force, result.reaction(held.bcs[0])]
    assert sum(forces) + result.reaction(held.bcs[1]) * np.eye(3)[0] == pytest.approx(0, abs=1e-12)


def test_a_coefficient_of_zero_is_no_friction():
    problem = punch(block("triangle", 12), 0.0)
    rough, body = qvi.solve(problem), problem.model
    found = body.nodes(rough.u)[1]
    smooth = qvi.solve(body.problem(problem.contact.gap, 0.0, problem.bcs))
    assert found == pytest.approx(body.nodes(smooth.u)[1], abs=1e-12)
    assert not census(rough)[1] and not owned(rough.contacts[0].shear).any()


def test_only_the_slip_against_the_obstacle_counts():
    pushed, dragged = (
        punch(block("triangle", 12), 0.4, push, ball=True) for push in ((0.02, 0.02), (0, 0))
    )
    dragged.model.shift.value = [-0.02, -0.02]
    forces = [qvi.solve(problem).contacts[0].force for problem in (pushed, dragged)]
    assert forces[0] == pytest.approx(forces[1], rel=1e-8) and obeys_the_law(dragged)


@slow
@pytest.mark.parametrize("mu", [0.3, math.inf])
@pytest.mark.parametrize("kind", ["formula", "file"])
def test_a_node_sticks_on_the_edge_that_it_lands_on(kind, mu, folder):
    body = Body(block("quadrilateral", 8))
    normals = np.array([[0.2, -1], [-0.2, -1]]) / np.hypot(0.2, 1)
    wedge = rules.Polytope(normals, normals @ [0.501, 0.02])
    obstacle = qvi.Obstacle(lambda y: wedge.distance(y, body.constant))
    if kind == "file":
        obstacle = rules.from_a_file(folder / "wedge", wedge.triangles(np.array([0.5, 1]), 4))
    base = body.moved(body.facets(lambda x: np.isclose(x[1], -1)), [0.001, 0.04])
    result = qvi.solve(body.problem(obstacle, mu, [base]))
    (x, u), sticking = body.nodes(result.u), body.nodes(result.contacts[0].sticking)[1]
    assert (x + u)[sticking > 0] == pytest.approx(np.array([[0.501, 0.02]]), abs=1e-10)


@slow
@pytest.mark.parallel
@pytest.mark.parametrize("mu", [0.3, math.inf])
def test_a_sheet_that_is_blown_over_a_ball(mu):
    mesh = square(24, "triangle")
    V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    u, v, ball = fem.Function(V), ufl.TestFunction(V), rules.Ball(np.array([0.4, 0.5, -0.5]), 0.45)
    obstacle = qvi.Obstacle(lambda y: ball.distance(y, lambda a: fem.Constant(mesh, a)))
    F, contact = (inner(grad(u), grad(v)) + 4 * v[2]) * dx, qvi.Contact(obstacle, friction=mu)
    problem = qvi.Problem(F, u, bcs=qvi.clamped(V), contact=contact)
    origin = slip_origin(problem, u.copy())
    problem.rules = [rules.with_friction(rules.outside(ball), lambda x, T: mu, *origin)]
    result = qvi.solve(problem)
    assert obeys_the_law(problem) and census(result)[mu > 1] and result.work.obstacle_steps <= 20


@pytest.mark.parallel
def test_the_judge_refuses_the_answer_for_another_coefficient():
    problem = punch(block("triangle", 12), 0.3, (0.015, 0.02))
    qvi.solve(problem)
    assert qvi.verify(problem).passed
    for factor in 0, 0.9999, 1.0001, math.inf:
        problem.model.mu.value = 0.3 * factor
        assert not qvi.verify(problem).passed


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda b: {"friction": -0.1}, ValueError, "friction of Contact is negative"),
        (lambda b: {"friction": b.constant(-0.1)}, ValueError, "friction of Contact is negative"),
        (lambda b: {"friction": b.x[0] - 0.9}, ValueError, "friction of Contact is negative at"),
        (lambda b: {"friction": math.nan}, ValueError, "friction of Contact.*NaN"),
        (lambda b: {"friction": True}, TypeError, "must be a coefficient"),
        (lambda b: {"friction": b.x}, ValueError, "friction of Contact.*scalar"),
        (lambda b: {"previous": b.z}, ValueError, "u itself"),
        (lambda b: {"previous": 0.0}, TypeError, "must be a Function"),
        (lambda b: {"previous": Body(b.mesh, degree=2).z}, ValueError, "another space"),
        (lambda b: {"previous": Body(block("triangle", 4)).z}, ValueError, "another mesh"),
    ],
)
def test_bad_input(options, error, message):
    body = Body(block("triangle", 4))
    with pytest.raises(error, match=message):
        contact = qvi.Contact(0.0, body.top, **{"friction": 0.5} | options(body))
        qvi.solve(qvi.Problem(body.F, body.z, contact=contact))


def test_a_scalar_has_no_friction():
    u = fem.Function(fem.functionspace(square(4), ("Lagrange", 1)))
    with pytest.raises(ValueError, match="no direction for friction"):
        qvi.Problem(
            u * ufl.TestFunction(u.function_space) * dx, u, contact=qvi.Contact(0.0, friction=0.5)
        )


@pytest.mark.parametrize(
    "options",
    [
        {"obstacle_solver": "snes"},
        {"obstacle_solver": "path_following"},
        {"method": qvi.MoreauYosida(rho=1e-3)},
    ],
)
def test_the_methods_that_know_no_friction_say_so(options):
    with pytest.raises(ValueError, match="friction"):
        qvi.solve(punch(block("triangle", 4), 0.5), **options)
