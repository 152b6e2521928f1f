"""The membrane at finite strain, against its axisymmetric equations and closed forms."""

import math
import re

import moulds
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from sheets import CONE, at_nodes, bubble, disc, in_cells, pole, unit_sheet
from support import WORLD, assemble, gathered, square

import dolfinx_qvi as qvi

PLATE = qvi.Obstacle(lambda y: y[2] + 0.5)
# The mould, the friction and the pressure, and then the height and the thickness of the pole.
CASES = {
    "free": (None, 0.0, 1.0, 0.531214, 0.694218),
    "sliding cone, 2": (CONE, 0.0, 2.0, 0.842466, 0.427234),
    "sliding cone, 3": (CONE, 0.0, 3.0, 1.081018, 0.244152),
    "sticking cone, 2": (CONE, math.inf, 2.0, 0.833729, 0.414308),
    "sticking cone, 3": (CONE, math.inf, 3.0, 1.077475, 0.223266),
    "plate": (PLATE, 0.0, 3.0, 0.5, 0.508663),
}


def formed(sheet, pressure, **options):
    results = list(qvi.evolve(sheet, sheet.pressure, pressure, **options))
    assert all(result.converged and result.certificate.passed for result in results)
    return results


def solves(results):
    return sum(result.work.obstacle_steps for result in results)


def from_file(folder, triangles, name="mould.stl", **more):
    if WORLD.rank == 0:
        moulds.write(folder / name, triangles)
    WORLD.Barrier()
    return qvi.read_obstacle(folder / name, **more)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_pole_is_that_of_the_axisymmetric_equations(case):
    mould, friction, pressure, *exact = CASES[case]
    errors = []
    for rings, stride in (12, 0.05), (24, 0.05), (48, 0.025):
        sheet = unit_sheet(rings, mould, friction=friction)
        sheet.damping = qvi.Damping(sheet.damping.coefficient, stride=stride)
        contacts = formed(sheet, pressure)[-1].contacts
        errors.append(np.abs(np.array(pole(sheet)) / exact - 1))
    assert (errors[1] < [0.005, 0.02]).all() and sum(errors[2]) < sum(errors[0]) / 3
    if mould is PLATE:
        touching = at_nodes(sheet)[1][np.abs(at_nodes(sheet)[1][:, 2] + 0.5) < 1e-9]
        assert np.hypot(*touching[:, :2].T).max() == pytest.approx(0.686515, abs=0.025)
        assert contacts[0].force[2] == pytest.approx(3 * np.pi * 0.686515**2, rel=0.01)


@pytest.mark.slow
def test_follow_finds_the_largest_pressure_of_a_free_bubble():
    errors = []
    for rings in 12, 24:
        sheet = unit_sheet(rings)
        fold = next(point for point in qvi.follow(sheet, sheet.pressure, 2.5) if point.fold)
        errors.append(
            np.abs(np.array([fold.parameter, *pole(sheet)]) / [1.879173, 1.1739, 0.20738] - 1)
        )
    assert (errors[1] < [0.005, 0.005, 0.02]).all() and errors[1][0] < errors[0][0] / 3


@pytest.mark.parametrize(("mooney", "degree"), [(0.0, 2), (0.3, 1)])
def test_one_solve_from_the_flat_sheet_gives_the_bubble_of_any_material(mooney, degree):
    pressure, height = bubble(1.3, mooney)
    sheet = unit_sheet(16, mooney=mooney, degree=degree, press="up")
    sheet.pressure.value = pressure
    assert qvi.solve(sheet).converged and at_nodes(sheet)[1][:, 2].min() == 0
    assert pole(sheet) == pytest.approx((height, 1.3**-2), rel=4e-3)


@pytest.mark.parallel
def test_a_sheet_snaps_through_into_a_cup_and_keeps_its_material(folder):
    cup = moulds.block((40, 40), [moulds.round_one(33, 50, 5)]) + np.array([0, 0, 70])
    sheet = qvi.Sheet(disc(16, 36), from_file(folder, cup), thickness=1, modulus=33, start=70)
    for _ in qvi.evolve(sheet, sheet.pressure, 6.0, step=3.0):
        assert qvi.verify(sheet).passed
    (flat, now), (x, thickness) = at_nodes(sheet), in_cells(sheet, sheet.thickness)
    assert now[:, 2].min() == pytest.approx(-50)
    assert moulds.depth_inside(cup, now + np.array([0, 0, 70])) < 1e-4
    assert thickness[np.linalg.norm(x, axis=1).argmin()] == pytest.approx(0.11, abs=0.01)
    assert np.abs(now - flat)[np.linalg.norm(flat, axis=1) > 33.1].max() < 0.05
    F = ufl.as_matrix([[1, 0], [0, 1], [0, 0]]) + ufl.grad(sheet.u)
    volume = assemble(sheet.thickness * ufl.sqrt(ufl.det(F.T * F)) * ufl.dx(degree=1))
    assert volume == pytest.approx(assemble(1 * ufl.dx(sheet.mesh)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_sheet_slides_into_a_cup_of_flat_faces_as_into_a_smooth_one(folder):
    def wall(y):
        return 33 + math.tan(math.radians(5)) * y[2] - ufl.sqrt(y[0] ** 2 + y[1] ** 2 + 1e-9)

    floors, smooth = [], qvi.Obstacle(lambda y: ufl.min_value(wall(y), y[2] + 50))
    for cup in from_file(folder, moulds.block((40, 40), [moulds.round_one(33, 50, 5)])), smooth:
        sheet = qvi.Sheet(disc(24, 32.9), cup, thickness=1, modulus=0.3, friction=0)
        assert solves(formed(sheet, 0.05, step=0.025)) < 350
        x, thickness = in_cells(sheet, sheet.thickness)
        floors.append(thickness[np.linalg.norm(x, axis=1) < 5].mean())
    assert floors[0] == pytest.approx(floors[1], rel=0.01)


@pytest.mark.slow
@pytest.mark.parallel
def test_quadratic_elements_rest_on_an_unstressed_flange(folder):
    cup = from_file(folder, moulds.CUP)
    sheet = qvi.Sheet(disc(14, 44), cup, thickness=1, modulus=0.03, degree=2)
    assert solves(results := formed(sheet, 0.005, step=0.00125)) < 150
    (flat, now), (x, thickness) = at_nodes(sheet), in_cells(sheet, sheet.thickness)
    assert np.abs(now - flat)[np.linalg.norm(flat, axis=1) > 38].max() < 1e-6
    assert thickness[np.linalg.norm(x, axis=1).argmin()] == pytest.approx(0.105, abs=0.01)
    assert all(result.work.inner_krylov_iterations for result in results)


def test_the_steps_that_are_asked_for_hardly_change_the_part():
    found = []
    for step in 3.0, 0.3:
        results = formed(sheet := unit_sheet(16, CONE), 3.0, step=step)
        found.append(pole(sheet))
    assert found[0] == pytest.approx(found[1], rel=0.01) and solves(results) < 110


@pytest.mark.slow
@pytest.mark.parallel
def test_coulomb_friction_lies_between_sliding_and_sticking_and_obeys_its_law():
    thickness = {}
    for friction in 0.0, 0.1, math.inf:
        result = formed(sheet := unit_sheet(16, CONE, friction=friction), 3.0, step=1.0)[-1]
        thickness[friction] = pole(sheet)[1]
        if friction == 0.1:
            shear = np.linalg.norm(
                [gathered(f.collapse()) for f in result.contacts[0].shear.split()], axis=0
            )
            ratios = shear / np.maximum(gathered(result.contacts[0].pressure), 1e-9)
            assert 0.098 < ratios.max() <= 0.1 + 1e-8
    assert thickness[math.inf] < 0.99 * thickness[0.1] < 0.98 * thickness[0.0]


@pytest.mark.parallel
@pytest.mark.parametrize("friction", [math.inf, 0.0])
def test_a_moving_plug_carries_the_sheet_and_the_pressure_takes_it_off(friction):
    mesh = disc(10)
    time = fem.Constant(mesh, 0.0)
    down = ufl.as_vector([0, 0, -0.5 * ufl.min_value(time, 1)])
    plug = qvi.Obstacle(lambda y: y[0] ** 2 + y[1] ** 2 + (y[2] - 0.5) ** 2 - 0.25, shift=down)
    floor = qvi.Obstacle(lambda y: y[2] + 0.8)
    sheet = qvi.Sheet(mesh, [floor, plug], thickness=0.01, modulus=100, friction=[0, friction])
    data, at_the_tip = {sheet.pressure: 2 * ufl.max_value(time - 1, 0)}, {}
    for result in qvi.evolve(sheet, time, 2.0, step=1.0, data=data):
        at_the_tip[result.parameter] = *pole(sheet), result.contacts[1].force[2]
        push = sum(own.force for own in result.contacts) + result.reaction(sheet.bcs[0])
        assert push[2] == pytest.approx(
            float(sheet.pressure) * assemble(1 * ufl.dx(mesh)), abs=1e-8
        )
    assert at_the_tip[1][0] == pytest.approx(0.5) and (at_the_tip[1][1] > 0.9) == (friction > 0)
    assert at_the_tip[2][0] == pytest.approx(0.8) and at_the_tip[2][2] == 0


def pulled(mesh, along, across, **material):
    """A square whose sides move as if it were stretched evenly."""

    def moved(V):
        g = fem.Function(V)
        g.interpolate(lambda x: [(along - 1) * x[0], (across - 1) * x[1], 0 * x[0]])
        sides = [lambda x: np.isclose(x[0], 1), lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0)]
        facets = (locate_entities_boundary(mesh, 1, side) for side in sides[::-1])
        return [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, own)) for own in facets]

    sheet = qvi.Sheet(mesh, None, bcs=moved, **material)
    return sheet, qvi.solve(sheet)


@pytest.mark.parametrize("across", [1.4, 0.5])
def test_a_sheet_that_is_squeezed_across_wrinkles_and_bears_only_the_pull(across):
    sheet, result = pulled(square(4), 2.0, across, thickness=0.1, modulus=3.0, mooney=0.5)
    narrowed = max(across, 2**-0.5)
    force = 0.3 * (2 - 2**-3 / narrowed**2) * (1 + 0.5 * narrowed**2) / 1.5
    assert result.reaction(sheet.bcs[1])[0] == pytest.approx(force, rel=1e-5)
    assert in_cells(sheet, sheet.thickness)[1] == pytest.approx(0.05 / narrowed)
    assert in_cells(sheet, sheet.stretches[1])[1] == pytest.approx(across)
    assert set(in_cells(sheet, sheet.slack)[1]) == {across < 1}


def test_a_soft_zone_thins_first():
    mesh, shapes = disc(12), []
    x = ufl.SpatialCoordinate(mesh)
    softer = 1 - 0.5 * ufl.exp(-8 * ufl.dot(x, x))
    for thickness, modulus in (0.01 * softer, 100), (0.01, 100 * softer), (lambda x: 0.01, 100):
        sheet = qvi.Sheet(mesh, None, thickness=thickness, modulus=modulus)
        sheet.pressure.value = 1.0
        qvi.solve(sheet)
        shapes.append(pole(sheet))
    assert shapes[0][0] == pytest.approx(shapes[1][0]) and shapes[1][1] < 0.85 * shapes[2][1]
    assert shapes[0][1] == pytest.approx(shapes[1][1] / 2, rel=0.03)


@pytest.mark.parallel
def test_a_sheet_that_no_mould_stops_bursts_and_keeps_its_last_shape():
    sheet = unit_sheet(6)
    with pytest.raises(qvi.ConvergenceError, match="bursts, since no mould stops it") as error:
        formed(sheet, 3.0, step=1.5)
    assert float(re.search(r": at ([\d.]+), the sheet", str(error.value))[1]) < 2.1
    assert error.value.result.reason == "burst" and not error.value.result.converged
    assert float(sheet.pressure) == 1.5 and qvi.verify(sheet).passed
    sheet.pressure.value = 3.0
    assert qvi.solve(sheet, raise_on_failure=False).reason == "burst"


@pytest.mark.parallel
def test_a_stopped_run_goes_on_to_the_same_part(folder):
    def steps(sheet):
        checkpoint = qvi.Checkpoint(folder / "run.qvi", resume=True)
        return qvi.evolve(sheet, sheet.pressure, 3.0, step=1.0, checkpoint=checkpoint)

    formed(whole := unit_sheet(8, CONE), 3.0, step=1.0)
    assert next(own for own in steps(unit_sheet(8, CONE)) if own.parameter == 3).converged
    resumed = unit_sheet(8, CONE)
    assert [own.parameter for own in steps(resumed)] == [3]
    assert at_nodes(resumed)[1] == pytest.approx(at_nodes(whole)[1], abs=1e-8)


def test_a_stopped_solve_goes_on_from_its_last_move(folder):
    def run(limit):
        def count(record):
            moves.append(record.step == "move")
            if sum(moves) > limit:
                raise KeyboardInterrupt

        sheet, moves = unit_sheet(8, CONE), []
        sheet.pressure.value = 3.0
        qvi.solve(
            sheet, monitor=count, checkpoint=qvi.Checkpoint(folder / f"{name}.qvi", resume=True)
        )
        return sum(moves), pole(sheet)

    name = "whole"
    moves, shape = run(math.inf)
    name = "stopped"
    with pytest.raises(KeyboardInterrupt):
        run(moves - 6)
    assert run(12)[1] == pytest.approx(shape, rel=0.02)


@pytest.mark.parallel
def test_damping_leaves_no_trace_in_a_solid_and_must_be_positive():
    V = fem.functionspace(square(6), ("Lagrange", 1, (2,)))
    u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    form = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + 0.2 * v[1]) * ufl.dx
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    floor = qvi.Contact(qvi.Obstacle(lambda y: y[1] + 0.2))
    assert qvi.solve(qvi.Problem(form, u, bcs=bcs, contact=floor)).contacts[0].area > 0
    plain, u.x.array[:] = u.x.array.copy(), 0.0
    damped = qvi.Problem(form, u, bcs=bcs, contact=floor, damping=qvi.Damping(c))
    qvi.solve(damped)
    assert u.x.array == pytest.approx(plain, abs=1e-8)
    c.value = -1.0
    with pytest.raises(ValueError, match="coefficient of Damping must be positive"):
        qvi.solve(damped)


@pytest.mark.parallel
@pytest.mark.parametrize("damping", [None, qvi.Damping(1.0)], ids=["plain", "damped"])
@pytest.mark.parametrize("slope", [1e-5, 1e-3, 1e-2])
def test_a_block_that_sticks_in_a_shallow_groove_bears_its_whole_load(slope, damping):
    mesh = square(4)
    mesh.geometry.x[:, 1] += slope * abs(mesh.geometry.x[:, 0] - 0.5)
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    form = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + 5e-4 * v[0] + 2e-3 * v[1]) * ufl.dx
    tilt = fem.Constant(mesh, slope)
    groove = qvi.Contact(qvi.Obstacle(lambda y: y[1] - tilt * abs(y[0] - 0.5)), friction=math.inf)
    result = qvi.solve(qvi.Problem(form, u, contact=groove, damping=damping))
    assert result.contacts[0].force == pytest.approx([5e-4, 2e-3], rel=1e-6)


@pytest.mark.parallel
def test_a_stuck_sheet_is_verified_and_resumed_only_as_what_it_is(folder):
    def run(sheet, until, **more):
        checkpoint = qvi.Checkpoint(folder / "run.qvi", **more)
        return formed(sheet, until, step=1.0, checkpoint=checkpoint)

    sheet, twin, other = (unit_sheet(5, CONE, friction=mu) for mu in (math.inf, math.inf, 0.01))
    run(sheet, 2.0)
    twin.u.x.array[:], twin.pressure.value = sheet.u.x.array, 2.0
    assert qvi.verify(twin).passed
    twin.pressure.value = 2.1
    assert not qvi.verify(twin).passed
    with pytest.raises(ValueError, match="another model"):
        run(other, 3.0, resume=True)
    twin = unit_sheet(5, CONE)
    twin.damping = qvi.Damping(twin.damping.coefficient, stride=0.04)
    with pytest.warns(UserWarning, match="another value of stride"):
        run(twin, 3.0, resume=True)


def test_a_run_ends_where_the_modulus_turns_negative():
    t = fem.Constant(mesh := disc(4), 0.0)
    sheet = qvi.Sheet(mesh, None, thickness=0.01, modulus=ufl.conditional(t < 0.7, 100.0, -1.0))
    *_, last = qvi.evolve(sheet, t, 1.0, step=0.5, data={sheet.pressure: t}, raise_on_failure=False)
    assert (last.converged, last.reason, float(t)) == (False, "not_finite", 0.5)


def test_a_stuck_sheet_is_flat_again_without_its_pressure():
    formed(sheet := unit_sheet(5, CONE), 2.0, step=1.0)
    assert solves(results := formed(sheet, 0.0, step=1.0)) < 100 and len(results) == 2
    assert not sheet.u.x.array.any()


@pytest.mark.slow
def test_follow_leads_a_sliding_sheet_into_a_cone():
    sheet = unit_sheet(8, CONE, friction=0)
    assert [*qvi.follow(sheet, sheet.pressure, 2.0)][-1].converged
    assert pole(sheet)[0] == pytest.approx(0.842466, rel=0.02)


@pytest.mark.parallel
def test_bad_data_are_named(folder):
    mesh = disc(4)
    block = from_file(folder, moulds.block((2, 2), [moulds.round_one(0.8, 0.5)]))
    beside = qvi.Obstacle(block.distance, shift=(5, 0, 0))
    for changes, cause in [
        ({"thickness": -1}, "thickness must be positive"),
        ({"thickness": ufl.SpatialCoordinate(mesh)[0] + 0.5}, "thickness must be positive"),
        ({"modulus": math.inf}, "modulus must be positive and finite"),
        ({"modulus": lambda x: np.nan * x[0]}, "modulus must be positive and finite"),
        ({"mooney": -0.1}, "mooney must be non-negative"),
        ({"friction": -1}, "friction must not be negative"),
        ({"friction": [0, 1]}, "2 entries for 1 obstacles"),
        ({"press": "left"}, "unknown press"),
        ({"start": math.nan}, "start must be finite"),
        ({"start": -0.2}, "starts inside the mould"),
        ({"start": -0.6, "mould": PLATE}, "starts inside the mould"),
        ({"start": -1.0}, "cannot reach the mould, since no part of that lies below"),
        ({"press": "up"}, "cannot reach the mould, since no part of that lies above"),
        ({"press": "up", "mould": CONE}, "cannot reach the mould"),
        ({"mould": beside}, "cannot reach the mould"),
        ({"mould": "cup.stl"}, "mould must be an Obstacle"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            qvi.Sheet(mesh, **{"mould": block, "thickness": 0.1, "modulus": 1} | changes)
    modulus = fem.Constant(mesh, 1.0)
    sheet = qvi.Sheet(mesh, block, thickness=0.1, modulus=modulus)
    modulus.value = 0.0
    with pytest.raises(ValueError, match="modulus must be positive"):
        qvi.solve(sheet)
    modulus.value, sheet.pressure = 1.0, 2.0
    with pytest.raises(ValueError, match="pressure was reassigned"):
        qvi.solve(sheet)


def test_damping_is_refused_where_it_cannot_lead():
    sheet = unit_sheet(3, CONE)
    with pytest.raises(ValueError, match="stride of Damping"):
        qvi.Damping(1.0, stride=0.5)
    with pytest.raises(ValueError, match="takes no previous"):
        contact = qvi.Contact(CONE, friction=1.0, previous=sheet.u.copy())
        qvi.Problem(sheet.F, sheet.u, contact=contact, damping=sheet.damping)
    scalar = qvi.cases.thermoforming(square(2))
    with pytest.raises(ValueError, match="needs a u that is a displacement"):
        qvi.Problem(scalar.F, scalar.u, damping=qvi.Damping(1.0))
