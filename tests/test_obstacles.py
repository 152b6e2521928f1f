"""Contact with rigid bodies in space, and what an engineer reads off it."""

from functools import partial

import bodies
import numpy as np
import peer
import pytest
import rules
import trimesh
import ufl
from bodies import Body
from dolfinx import fem
from files import binary_stl, written
from support import WORLD, assemble, cube, from_arrays, h1, one_square, owned, square
from ufl import dot, dx, grad, inner

import dolfinx_qvi as qvi


def rubber(b):
    return ufl.derivative(bodies.neo_hookean(b.u) * dx(degree=3), b.u, b.v)


def bush(angle):
    """A ring of radii 1 and 2 on a shaft of radius 1.05, whose rim is turned."""
    rings, spokes = 4, 32
    z = np.outer(np.linspace(1, 2, rings + 1), np.exp(2j * np.pi * np.arange(spokes) / spokes))
    first = np.arange(z.size).reshape(z.shape)
    cells = np.stack([a for n in (first, np.roll(first, -1, 1)) for a in (n[:-1], n[1:])], axis=2)
    b = Body(from_arrays("quadrilateral", cells.reshape(-1, 4), z.view(float).reshape(-1, 2)))
    (rim := fem.Function(b.V)).interpolate(
        lambda x: (bodies.rotation(2, angle) - np.eye(2)) @ x[:2]
    )
    bc = fem.dirichletbc(rim, fem.locate_dofs_geometrical(b.V, lambda x: np.hypot(*x[:2]) > 1.99))
    shaft = qvi.Obstacle(lambda y: dot(y, y) - 1.05**2)
    result = qvi.solve(qvi.Problem(F := rubber(b), b.u, bcs=[bc], contact=qvi.Contact(shaft)))
    arm = fem.Function(b.V)
    y = b.V.tabulate_dof_coordinates()[:, :2] + b.u.x.array.reshape(-1, 2)
    arm.x.array[:] = (y[:, ::-1] * [-1, 1] * (np.hypot(*y.T) > 1.99)[:, None]).ravel()
    return result, assemble(bodies.neo_hookean(b.u) * dx(degree=3)), assemble(ufl.action(F, arm))


@pytest.mark.parallel
def test_a_bush_turns_on_its_shaft_without_a_torque():
    (still, energy, _), (turned, later, torque) = bush(0.0), bush(np.radians(30))
    assert abs(torque) < 1e-10 and later == pytest.approx(energy, rel=1e-10)
    assert h1(turned.multiplier) == pytest.approx(h1(still.multiplier), rel=1e-8)
    assert turned.contacts[0].area == pytest.approx(64 * np.sin(np.pi / 32))


WALLS = np.array([-0.0625, -0.03125, -0.015625])
TUB = rules.box([-1, -1, -1], [4, 4, 4]), rules.box(WALLS, [3, 3, 3])[:, ::-1]
SLABS = [rules.box([-1, -1, -1], np.where(np.arange(3) == i, WALLS, 4)) for i in range(3)]


@pytest.mark.parallel
@pytest.mark.parametrize("shells", [TUB, SLABS], ids=["hollow", "overlapping"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_body_in_the_corner_of_a_box_has_the_answer_of_plain_bounds(dimension, shells, folder):
    b, load = Body(square(8) if dimension == 2 else cube(3)), np.array([0.1, 0.2, 0.15])[:dimension]
    F = b.elastic() + dot(b.constant(load), b.v) * dx
    qvi.solve(qvi.Problem(F, b.u, lower=[WALLS[i] - b.x[i] for i in range(dimension)]))
    plain, b.u.x.array[:] = b.u.copy(), 0.0
    box = qvi.read_obstacle(written(folder / "box.stl", binary_stl(np.concatenate(shells))))
    result = qvi.solve(problem := qvi.Problem(F, b.u, contact=qvi.Contact(box)))
    assert h1(b.u - plain) < 1e-11 and result.contacts[0].force == pytest.approx(load)
    assert assemble(result.multiplier * ufl.ds) == pytest.approx(load.sum())
    assert qvi.verify(problem).passed


def on_a_ball(mesh, degree=1, hot=False, exact=True):
    b = Body(mesh, degree)
    ball, state = rules.Ball(np.array([0.5] * (b.dim - 1) + [-0.5]), 0.5, 0.05 * hot), None
    if hot:
        W = fem.functionspace(mesh, ("Lagrange", 1))
        T, q = fem.Function(W), ufl.TestFunction(W)
        state = qvi.State((inner(grad(T), grad(q)) + (T + 9 * b.u[b.dim - 1]) * q) * dx, T)
    shift, stretch = b.constant(np.zeros(b.dim)), b.constant(1.0)

    def distance(y):
        own = ufl.as_vector([0.5 + stretch * (y[0] - 0.5), *(y[i] for i in range(1, b.dim))])
        return ball.distance(own, b.constant, state.T if hot else 0, exact)

    bcs = [b.hold(b.top, 0.12 * np.eye(b.dim)[0] - 0.15 * b.up)]
    contact = qvi.Contact(qvi.Obstacle(distance, shift=shift), b.bottom)
    problem = qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=contact, state=state)
    problem.rules = [rules.outside(ball, where=lambda x: x[b.dim - 1] < 1e-9)]
    problem.controls = shift, stretch
    return problem


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "hot", "exact"), [(1, False, False), (2, True, True)])
def test_the_force_is_along_the_normal_where_the_node_has_gone(degree, hot, exact):
    result = qvi.solve(problem := on_a_ball(square(12), degree, hot, exact))
    assert peer.defect(problem) < 1e-9 and result.iterations <= 4
    (contact,), (bc,) = result.contacts, problem.bcs
    assert contact.force == pytest.approx(-result.reaction(bc)) and contact.force[0] > 1e-3
    assert not (contact.sticking.x.array.any() or contact.shear.x.array.any())
    problem.controls[0].value = [1e-5, 0]
    assert 1e-5 < qvi.verify(problem).defect < 1e-4


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("hot", [False, True])
def test_gradients_by_the_place_and_the_shape_of_an_obstacle(hot):
    problem = on_a_ball(square(8), hot=hot, exact=False)

    def functionals():
        pressure = qvi.solve(problem, rtol=1e-13).contacts[0].pressure
        return [(problem.u[0] ** 2 + problem.u[1]) * dx, pressure**2 * ufl.ds]

    for control, way in zip(problem.controls, (np.array([0.6, 0.8]), 1.0), strict=True):
        values, start = [], control.value.copy()
        for step in 1e-6, -1e-6, 0:
            control.value = start + step * way
            values.append([*map(assemble, forms := functionals())])
        slopes = [np.dot(qvi.gradient(problem, J, control), way) for J in forms]
        assert slopes == pytest.approx(np.subtract(*values[:2]) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_a_gradient_by_the_direction_of_a_plain_contact():
    b = Body(square(6))
    direction, values = b.constant([0.3, -1]), []
    contact = qvi.Contact(b.bowl(), b.bottom, direction)
    problem = qvi.Problem(b.elastic(), b.u, bcs=[b.hold(b.top, [0, -0.03])], contact=contact)
    for step in 1e-5, -1e-5, 0:
        direction.value = [0.3 + step, -1 + step]
        J = (qvi.solve(problem, rtol=1e-13).multiplier + b.u[0]) * ufl.ds
        values.append(assemble(J))
    slope = qvi.gradient(problem, J, direction).sum()
    assert slope == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-6)


@pytest.mark.parallel
def test_a_uniform_stress_between_several_contacts_and_a_roller():
    """Plane strain, with the strains −0.01 and −0.02."""
    b = Body(square(5, "triangle"), 2)
    roller = b.hold(b.sides[0], 0, 0)
    contacts = [
        qvi.Contact(qvi.Obstacle(lambda y: y[1])),
        qvi.Contact(qvi.Obstacle(lambda y: 0.98 - y[1])),
        qvi.Contact(-0.01, b.sides[1]),
    ]
    result = qvi.solve(qvi.Problem(b.elastic(), b.u, bcs=[roller], contact=contacts))
    across, down = 2 * bodies.MU * np.array([0.01, 0.02]) + 0.03 * bodies.LAMBDA
    forces = np.array([own.force for own in result.contacts])
    assert np.allclose(forces, [[0, down], [0, -down], [-across, 0]], atol=1e-12)
    assert result.reaction(roller) == pytest.approx([across, 0], abs=1e-12)
    assert result.contacts[2].area == pytest.approx(1)
    assert assemble((result.contacts[2].pressure - across) ** 2 * b.ds(b.sides[1])) < 1e-20
    with pytest.raises(ValueError, match="not one of the Dirichlet conditions"):
        result.reaction(b.hold(b.top, 0, 1))


@pytest.mark.parallel
def test_a_reaction_leaves_out_what_contact_bears_at_its_nodes():
    result = qvi.solve(problem := bodies.hot(square(6)))
    total = result.contacts[0].force + result.reaction(problem.bcs[0])
    assert (
        total == pytest.approx([0, 0.02], abs=1e-11) and result.reaction(problem.bcs[0])[0] > 1e-3
    )


def sheet(mesh, load, obstacle):
    V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) - dot(fem.Constant(mesh, np.array(load, float)), v)) * dx
    return qvi.Problem(F, u, bcs=qvi.clamped(V), contact=qvi.Contact(obstacle))


def positions(problem):
    x = problem.u.function_space.tabulate_dof_coordinates() + problem.u.x.array.reshape(-1, 3)
    return np.concatenate(WORLD.allgather(x))


@pytest.mark.parallel
def test_a_sheet_that_slides_along_a_floor_stops_at_a_thin_upright_wall(folder):
    floor, rib = rules.box([-5, -5, -1], [9, 5, -0.01]), rules.box([1.2, -5, -1], [1.2001, 5, 1])
    problem = sheet(square(10), [60, 0, -5], rules.from_a_file(folder / "rib", floor, rib))
    result = qvi.solve(problem)
    assert positions(problem)[:, 0].max() == pytest.approx(1.2) and result.contacts[0].force[0] < -1
    plain = sheet(
        square(10), [60, 0, -5], qvi.Obstacle(lambda y: ufl.min_value(1.2 - y[0], y[2] + 0.01))
    )
    assert h1(qvi.solve(plain).u) == pytest.approx(h1(problem.u), rel=1e-9)


@pytest.mark.parallel
def test_a_thin_plate_that_moves_takes_a_sheet_along(folder):
    mesh = square(10)
    shift = fem.Constant(mesh, np.zeros(3))
    plate = rules.box([0.25, 0.25, -0.011], [0.75, 0.75, -0.01])
    problem = sheet(mesh, [0, 0, 0], rules.from_a_file(folder / "plate", plate, shift=shift))
    with qvi.Solver(problem) as solver:
        solver.solve()
        shift.value = [0, 0, 0.3]
        assert solver.solve().contacts[0].force[2] > 0.1
    assert positions(problem)[:, 2].max() == pytest.approx(0.29)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_sheet_comes_to_rest_in_the_creases_of_a_faceted_bowl(folder):
    ball = trimesh.creation.icosphere(4).triangles + np.array([0.5, 0.5, 0.69])
    bowl = rules.from_a_file(folder / "bowl", rules.box([-3] * 3, [3] * 3), ball[:, ::-1])
    result = qvi.solve(problem := sheet(square(24), [3, 0, -60], bowl))
    normals = np.cross(ball[:, 1] - ball[:, 0], ball[:, 2] - ball[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    levels = (normals * ball[:, 0]).sum(axis=1)

    def inside(x, u, T, margin):
        excess = normals @ (x + u) - levels
        return excess.max(), [*-normals[excess > -margin]]

    problem.rules = [inside]
    assert peer.defect(problem) < 1e-9 and result.work.obstacle_steps < 60


def test_a_node_under_an_overhang_is_pressed_against_its_underside(folder):
    b = Body(square(6))
    roof = rules.from_a_file(folder / "roof", rules.box([-2, 1.01, -1], [3, 1.02, 1]))
    problem = qvi.Problem(
        rubber(b), b.u, bcs=[b.hold(b.bottom, [0.5, 0.2])], contact=qvi.Contact(roof)
    )
    assert qvi.solve(problem).contacts[0].force[0] == pytest.approx(0, abs=1e-12)
    top = b.V.tabulate_dof_coordinates()[:, 1] > 0.99
    assert np.allclose(b.u.x.array[1::2][top], 0.01)


@pytest.mark.parametrize("flat", [False, True])
def test_a_plane_body_meets_a_prism_or_a_flat_outline(flat, folder):
    b, corners = Body(square(8)), np.array([[0.45, 0.05, 0], [-1, -0.4, 0], [2, -0.4, 0]])
    normals = np.array([[-0.45, 1.45], [0.45, 1.55], [0, -1]])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    wedge = rules.Polytope(normals, (normals * corners[[0, 0, 1], :2]).sum(axis=1))
    triangles = (
        corners[None] if flat else wedge.triangles(np.array([0.5, -0.2]), 5) + 7 * np.eye(3)[2]
    )
    contact = qvi.Contact(rules.from_a_file(folder / "wedge", triangles * 1000, scale=1e-3))
    problem = qvi.Problem(b.elastic(), b.u, bcs=[b.hold(b.top, [0, -0.05])], contact=contact)
    problem.rules = [rules.outside(wedge)]
    assert qvi.solve(problem).contacts[0].force[1] > 0.02 and peer.defect(problem) < 1e-9


def test_the_usual_formula_of_a_box_has_a_normal_on_its_faces():
    def box(y):
        q = [abs(y[0] - 0.5) - 0.3, abs(y[1] + 1) - 1]
        outside = ufl.sqrt(sum(ufl.max_value(own, 0) ** 2 for own in q))
        return outside + ufl.min_value(ufl.max_value(*q), 0)

    b = Body(square(8))
    bcs = [b.hold(b.top, [0, -0.02])]
    result = qvi.solve(
        qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(qvi.Obstacle(box)))
    )
    found, middle = b.u.copy(), ufl.conditional(abs(b.x[0] - 0.5) < 0.3, 0, 1)
    qvi.solve(qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(middle, b.bottom)))
    assert h1(found - b.u) < 1e-11 and result.contacts[0].area == pytest.approx(5 / 8)


@pytest.mark.slow
@pytest.mark.serial
def test_a_step_file(folder):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    solid = gmsh.model.occ
    solid.cut(
        [(3, solid.addBox(-1, -1, -1, 3, 3, 0.999))], [(3, solid.addSphere(0.5, 0.5, 0.2, 0.5))]
    )
    solid.synchronize()
    gmsh.write(str(folder / "dimple.step"))
    gmsh.finalize()
    qvi.solve(problem := sheet(square(20), [0, 0, -50], qvi.read_obstacle(folder / "dimple.step")))
    assert positions(problem)[:, 2].min() == pytest.approx(-0.3, abs=2e-3)


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.usefixtures("small_survey")
def test_nested_and_adaptive_solves_and_checkpoints(folder):
    cold = qvi.solve(on_a_ball(square(64), hot=True), checkpoint=qvi.Checkpoint(folder / "c"))
    nested = qvi.solve_nested(lambda mesh: on_a_ball(mesh, hot=True), one_square(), 6)
    assert nested.contacts[0].force == pytest.approx(cold.contacts[0].force, rel=1e-8)
    adaptive = qvi.solve_adaptive(
        lambda m: on_a_ball(m, hot=True), square(4, "triangle"), tolerance=0.02
    )
    assert adaptive.contacts[0].force[1] == pytest.approx(cold.contacts[0].force[1], rel=5e-3)
    resumed = qvi.Checkpoint(folder / "c", resume=True)
    assert (
        qvi.solve(on_a_ball(square(64), hot=True), checkpoint=resumed).iterations == cold.iterations
    )
    (moved := on_a_ball(square(64), hot=True)).controls[0].value = [1e-3, 0]
    with pytest.raises(ValueError, match="another model"):
        qvi.solve(moved, checkpoint=qvi.Checkpoint(folder / "c", resume=True))


@pytest.mark.slow
def test_an_adaptive_result_has_the_forces_of_the_last_problem_that_was_made():
    def make(mesh):
        made.append(on_a_ball(mesh))
        return made[-1]

    made = []  # So few cells are probed on a finer mesh, and the problem is then made again.
    result = qvi.solve_adaptive(make, square(4, "triangle"), tolerance=1.0)
    assert result.u is made[-1].u and [own.mesh for own in made].count(made[-1].mesh) > 1
    assert result.reaction(made[-1].bcs[0]) == pytest.approx(-result.contacts[0].force)


@pytest.mark.parallel
def test_a_node_on_a_symmetry_line_leaves_a_narrow_punch_along_that_line():
    b = Body(square(4))
    punch = qvi.Obstacle(lambda y: ufl.max_value(y[1] - 0.1, abs(y[0]) - 0.05))
    bcs = [*b.rollers(), b.hold(b.top, 0, 1)]
    result = qvi.solve(qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(punch, b.bottom)))
    assert result.contacts[0].area == pytest.approx(1 / 8)
    assert max(WORLD.allgather(owned(b.u).max(initial=0))) == pytest.approx(0.1)


@pytest.mark.parallel
def test_a_distance_need_not_be_defined_far_from_the_body(folder):
    b = Body(square(4))
    dome = qvi.Obstacle(lambda y: y[1] + 3 - ufl.sqrt(9 - (y[0] - 0.5) ** 2))
    problem = qvi.Problem(
        b.elastic(), b.u, bcs=[b.hold(b.top, [0, -0.1])], contact=qvi.Contact(dome)
    )
    assert qvi.solve(problem, checkpoint=qvi.Checkpoint(folder / "c")).converged
    b.u.x.array[:] = 10.0
    assert qvi.verify(problem).defect == np.inf


def onto(obstacle, mesh, depth):
    b = Body(mesh)
    bcs = [b.hold(b.top, -depth * b.up)]
    return qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(obstacle, b.bottom))


@pytest.mark.parallel
@pytest.mark.usefixtures("small_survey")
@pytest.mark.parametrize("study", ["nested", pytest.param("adaptive", marks=pytest.mark.slow)])
def test_the_new_nodes_of_a_finer_mesh_stay_on_their_side_of_a_thin_wall(study, folder):
    def force(shape):
        obstacle = rules.from_a_file(folder / "tube", shape.triangles + np.array([0.5, -0.5, 0]))
        make, mesh = partial(onto, obstacle, depth=0.3), square(4, "triangle")
        if study == "nested":
            return qvi.solve_nested(make, mesh, 2).contacts[0].force[1]
        return qvi.solve_adaptive(make, mesh, max_dofs=600).contacts[0].force[1]

    solid, tube = trimesh.creation.cylinder(0.5, 1, 64), trimesh.creation.annulus(0.495, 0.5, 1, 64)
    assert force(tube) == pytest.approx(force(solid), abs=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "boxes",
    [
        [([-1, -1], [2, 0.01]), ([-1, 0.01], [2, 0.1])],
        [([-1, -1], [2, 0.03]), ([-1, -0.02], [2, 0.1])],
        [([-1, -1], [0.5, 0.1]), ([0.5, -1], [2, 0.1])],
        [([-1, -1], [0.52, 0.1]), ([0.47, -1], [2, 0.1])],
    ],
)
def test_a_node_that_starts_inside_sees_no_face_between_two_bodies(boxes, folder):
    shells = [rules.box([*low, -1], [*high, 1]) for low, high in boxes]
    found = qvi.solve(onto(rules.from_a_file(folder / "floor", *shells), square(8), 0.0))
    plain = qvi.solve(onto(-0.1, square(8), 0.0))
    assert found.contacts[0].force == pytest.approx(plain.contacts[0].force, abs=1e-10)


@pytest.mark.parallel
def test_a_step_of_a_thin_plate_can_be_taken_back(folder):
    shift = fem.Constant(mesh := square(4), np.zeros(2))
    plate = rules.from_a_file(
        folder / "plate", rules.box([-1, -0.02, -1], [2, -0.01, 1]), shift=shift
    )
    with qvi.Solver(problem := onto(plate, mesh, 0.0)) as solver:
        solver.solve()
        shift.value = [0, 0.05]
        force, kept = solver.solve().contacts[0].force, problem.u.x.array.copy()
        for height in 0.3, 0.2, 0.13:
            shift.value, problem.u.x.array[:] = [0, height], kept
            assert solver.solve().contacts[0].force[1] == pytest.approx(
                force[1] * (height - 0.01) / 0.04
            )


@pytest.mark.parallel
@pytest.mark.parametrize("beyond", [0.0, 0.01])
def test_a_tool_may_end_at_a_symmetry_plane(beyond, folder):
    b = Body(square(4))
    tool = rules.from_a_file(folder / "tool", rules.box([-beyond, -1, -1], [2, 0.05, 1]))
    bcs = [*b.rollers(), b.hold(b.top, 0, 1)]
    qvi.solve(qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(tool)))
    assert h1(b.u[1] - 0.05 * (1 - b.x[1])) < 1e-10


CUBE = rules.box([0, 0, 0], [1, 1, 1])


@pytest.mark.parametrize(
    ("triangles", "message"),
    [
        (CUBE[1:], "open along 3 edges"),
        (CUBE[:, ::-1], "inside out at"),
        (np.concatenate([CUBE[:1, ::-1], CUBE[1:]]), "inside out in places"),
        (np.concatenate([CUBE, CUBE[:, ::-1] / 2 + 3]), r"inside out at \(3"),
    ],
)
def test_a_surface_without_an_outside_is_refused(triangles, message, folder):
    with pytest.raises(ValueError, match=f"obstacle file .*part.stl.*{message}"):
        qvi.read_obstacle(written(folder / "part.stl", binary_stl(triangles)))


def test_gaps_of_rounding_do_not_make_a_surface_open(folder):
    noise = 1e-8 * np.random.default_rng(0).normal(size=CUBE.shape)
    floor = rules.from_a_file(folder / "cube", 3 * CUBE + noise - [1, 1, 3.1])
    qvi.solve(problem := sheet(square(6), [0, 0, -50], floor))
    assert positions(problem)[:, 2].min() == pytest.approx(-0.1, abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda b: qvi.Obstacle(lambda y: b.x[1]), ValueError, "no gradient anywhere"),
        (lambda b: qvi.Obstacle(lambda y: 1.0), ValueError, "no gradient anywhere"),
        (lambda b: qvi.Obstacle(lambda y: ufl.sign(y[1] + 0.01)), ValueError, "no gradient"),
        (
            lambda b: qvi.Obstacle(lambda y: ufl.max_value(y[1] - 0.01, 0)),
            ValueError,
            "gradient at",
        ),
        (lambda b: qvi.Obstacle(lambda y: (y[1] + 0.01) ** 2), ValueError, "no gradient at"),
        (lambda b: qvi.Obstacle(lambda y: ufl.ln(y[1] - 0.5)), ValueError, "Obstacle is NaN"),
        (lambda b: qvi.Obstacle(lambda y: y), ValueError, "distance of Obstacle must be scalar"),
        (lambda b: qvi.Obstacle(lambda y: y[1] + b.u[0]), ValueError, "must not hold u"),
        (lambda b: qvi.Obstacle(b.x[1]), TypeError, "function of the position"),
        (lambda b: qvi.Obstacle(lambda y: y[1], shift=[0, 0, 1]), ValueError, r"shape \(2,\)"),
        (
            lambda b: qvi.Obstacle(lambda y: 0.9 - y[1]),
            qvi.InfeasibleError,
            "Contact and the Dirichlet",
        ),
    ],
)
def test_a_bad_obstacle(make, error, message):
    b = Body(square(3))
    with pytest.raises(error, match=message):
        bcs = [b.hold(b.top, [0, -0.05])]
        qvi.solve(qvi.Problem(b.elastic(), b.u, bcs=bcs, contact=qvi.Contact(make(b))))


def test_obstacles_that_leave_no_room():
    b = Body(square(3))
    F, floor = b.elastic() + b.v[1] * dx, qvi.Obstacle(lambda y: y[1])
    contacts = [qvi.Contact(floor), qvi.Contact(qvi.Obstacle(lambda y: -0.1 - y[1]))]
    with pytest.raises(
        qvi.InfeasibleError, match=r"contact\[0\] and the Contact contact\[1\] excl"
    ):
        qvi.solve(qvi.Problem(F, b.u, contact=contacts))
    with pytest.raises(ValueError, match="takes no direction"):
        qvi.Problem(F, b.u, contact=qvi.Contact(floor, b.bottom, [0, -1]))
    assert not b.u.x.array.any()


@pytest.mark.slow
def test_a_body_that_falls_along_a_wall_has_no_solution():
    b, wall = Body(square(2)), qvi.Contact(qvi.Obstacle(lambda y: y[0] + 1))
    with pytest.raises(qvi.ConvergenceError, match="resists the force"):
        qvi.solve(qvi.Problem(b.elastic() + b.v[1] * dx, b.u, contact=wall))


@pytest.mark.parametrize(
    ("flux", "is_body"),
    [
        (bodies.stress, True),
        (lambda u: ufl.sym(grad(u)), True),
        (lambda u: grad(u) + ufl.div(u) * ufl.Identity(2), True),
        (grad, False),
        (lambda u: (1 + inner(grad(u), grad(u))) * grad(u), False),
        (lambda u: ufl.as_matrix([[2, 1], [1, 2]]) * grad(u), False),
    ],
)
def test_whether_a_vector_is_a_body_follows_from_its_equations(flux, is_body):
    b = Body(square(2))
    F = (inner(flux(b.u), grad(b.v)) + inner(b.u, b.v)) * dx
    for form, said, found in (
        (F, None, is_body),
        (F, not is_body, not is_body),
        (rubber(b), None, True),
    ):
        with qvi.Solver(qvi.Problem(form, b.u, body=said)) as solver, solver.fixed_point_map() as H:
            assert (H.obstacle.equation.body is not None) == found
