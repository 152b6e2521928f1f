"""The multiplier adds up to the force, and gradients follow it and the bounds."""

import dolfinx
import numpy as np
import pytest
import ufl
from bodies import Body, curved, hot, pressed
from catalogue import KINDS, Sheet
from dolfinx import fem
from support import assemble, gathered, integral, interval, jittered, square, unit
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

CELLS = "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"
ROOFS = {
    "a needle": lambda x: np.where(((x == 0) | np.isclose(x, 0.5)).all(axis=0) & (x[0] > 0), 0, 9),
    "a ridge": lambda x: 0.1 + 9 * np.abs(x[0] - 0.5),
    "waves": lambda x: 0.05 + 0.3 * np.sin(5 * x[0] + 3 * x[1] - 2 * x[2]) ** 2,
}


def bend(mesh):
    x = mesh.geometry.x
    x[:, 0] += 0.1 * np.sin(3 * x[:, mesh.geometry.dim - 1]) * np.cos(2 * x[:, 0])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("cell", "bent"),
    [
        pytest.param("triangle", False, marks=pytest.mark.parallel),
        ("tetrahedron", False),
        *(pytest.param(cell, True, marks=pytest.mark.slow) for cell in CELLS),
        *(pytest.param(cell, False, marks=pytest.mark.slow) for cell in CELLS[::2]),
    ],
)
def test_the_pressure_balances_the_load_on_any_contact_set(cell, bent, degree):
    mesh = curved(unit(cell, 4)) if bent else unit(cell, 4)
    V = fem.functionspace(mesh, ("Lagrange", degree))
    u, v, roofs = fem.Function(V), ufl.TestFunction(V), [fem.Function(V) for _ in ROOFS]
    for roof, shape in zip(roofs, ROOFS.values(), strict=True):
        roof.interpolate(shape)
    if bent:
        bend(mesh)
    rule = dx(domain=mesh, degree=2 * degree + 1)
    for roof in roofs:
        result = qvi.solve(qvi.Problem((inner(grad(u), grad(v)) - 3 * v) * rule, u, upper=roof))
        assert integral(result.multiplier) == pytest.approx(assemble(3 * rule), rel=1e-11)
        assert gathered(result.multiplier).min() >= 0


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_an_even_pressure_is_even_in_degree_2(cell):
    V = fem.functionspace(jittered(cell, 3), ("Lagrange", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    result = qvi.solve(qvi.Problem((inner(grad(u), grad(v)) + 3 * v) * dx, u, lower=0.0))
    assert gathered(result.multiplier) == pytest.approx(-3.0)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS[1:])
def test_a_curved_face_carries_the_weight_of_its_body(cell):
    b = Body(curved(unit(cell, 2)), 2)
    b.reshape(lambda x: x + 0.05 * np.outer(x[:, 0] ** 2, b.up))
    F = b.elastic() + 0.02 * b.v[b.dim - 1] * dx
    contact = qvi.Contact(0.01 * b.x[0] ** 2, b.bottom, -b.up)
    result = qvi.solve(qvi.Problem(F, b.u, bcs=b.rollers(), contact=contact))
    assert assemble(result.multiplier * b.ds(b.bottom)) == pytest.approx(0.02, rel=1e-10)


def test_an_axisymmetric_weight_is_a_part_of_the_multiplier():
    s = Sheet(interval(20, (1, 2)))
    r = s.x[0]
    result = qvi.solve(s.problem((s.u.dx(0) * s.v.dx(0) - 3 * s.v) * r * dx, bcs=[], upper=0.0))
    assert gathered(result.multiplier)[1:-1] == pytest.approx(3 * np.linspace(1, 2, 21)[1:-1])
    assert integral(result.multiplier) == pytest.approx(4.5)


def assert_like_differences(problem, J, control, **options):
    start, values = float(control.value), []
    with qvi.Solver(problem, rtol=1e-13, **options) as solver:
        for share in -1e-6, 1e-6, 0:
            control.value = start * (1 + share)
            values.append(assemble(J(result := solver.solve())))
        found = qvi.gradient(problem, J(result), control, solver=solver)
    assert found == pytest.approx((values[1] - values[0]) / (2e-6 * start), rel=1e-5)


def of_all_fields(result):
    x = ufl.SpatialCoordinate(result.u.function_space.mesh)[0]
    bounds = sum(k * f**2 for k, f in ((1, result.lower), (2, result.upper)) if f is not None)
    return ((1 + x) * result.multiplier + 0.1 * result.multiplier**2 + 50 * bounds * result.u) * dx


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("both_bounds", marks=pytest.mark.parallel),
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in (
                "bound_of_u",
                "advection",
                "force_of_state",
                "mixed_state",
                "nonlocal_bound",
            )
        ),
    ],
)
def test_a_gradient_of_the_multiplier_and_the_bounds(kind):
    problem = KINDS[kind]()
    assert_like_differences(problem, of_all_fields, problem.load)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*biactive")
@pytest.mark.parametrize("degree", [1, 2])
def test_by_a_control_of_the_mould_and_with_a_frozen_source_or_a_penalty(degree):
    mesh = square(8, "triangle")
    c, (x, y) = fem.Constant(mesh, 0.3), ufl.SpatialCoordinate(mesh)
    roof = c * (1 + x * y + x**2)
    heated = qvi.Thermoforming(
        mesh, force=12.0, mould=roof, expansion=x, heating=lambda gap: ufl.exp(-gap), degree=degree
    )
    assert_like_differences(heated, of_all_fields, c)
    frozen = qvi.SemilinearVI(mesh, source=lambda u: 20 + ufl.sin(3 * u), upper=roof, degree=degree)
    assert_like_differences(frozen, of_all_fields, c)
    assert_like_differences(frozen, of_all_fields, c, method=qvi.MoreauYosida(rho=1e-2))


@pytest.mark.slow
@pytest.mark.parallel
def test_a_gradient_of_the_pressure_on_a_body():
    problem = hot(square(8, "triangle"))
    assert_like_differences(problem, lambda r: r.multiplier**2 * ufl.ds, problem.control)
    given = pressed(square(8, "triangle"))
    modulus = fem.Constant(given.mesh, 2.0)
    problem = qvi.Problem(modulus * given.F, given.u, bcs=given.bcs, contact=given.contact)
    force = qvi.solve(problem).multiplier * ufl.ds
    assert qvi.gradient(problem, force, modulus) == pytest.approx(assemble(force) / 2)


def test_a_part_of_the_multiplier_of_a_vector():
    V = fem.functionspace(interval(8), ("Lagrange", 1, (2,)))
    u, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 3.0)
    F = (inner(grad(u), grad(v)) - load * (v[0] + 2 * v[1])) * dx
    force = qvi.solve(problem := qvi.Problem(F, u, upper=1.0)).multiplier.sub(1) * dx
    assert qvi.gradient(problem, force, load) == pytest.approx(2.0)
    load.value = 4.0  # All is in contact, so u stays as it is.
    result = qvi.solve(problem)
    with pytest.raises(ValueError, match="multiplier of a Result for other data"):
        qvi.gradient(problem, force, load)
    result.multiplier.x.array[:] *= 1e-3
    with pytest.raises(ValueError, match="multiplier of a Result for other data"):
        qvi.gradient(problem, result.multiplier[0] ** 2 * dx, load)


@pytest.mark.parallel
def test_a_functional_that_sees_a_body_slide_has_no_gradient():
    V = fem.functionspace(mesh := square(6, "triangle"), ("Lagrange", 1, (2,)))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)[0]
    weight = fem.Constant(mesh, 0.1)
    F = (inner(ufl.sym(grad(u)), grad(v)) + weight * (1 + x) * v[1]) * dx
    floor = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    problem = qvi.Problem(F, u, contact=qvi.Contact(0.1 * x**2, floor))
    assert_like_differences(problem, lambda r: (r.u[0] * (x - 0.5) + r.u[1]) * dx, weight)
    with pytest.raises(ValueError, match="a motion of 'f' that nothing holds"):
        qvi.gradient(problem, u[0] * x * dx, weight)


@pytest.mark.slow
@pytest.mark.parallel
def test_an_earlier_field_is_a_target_beside_the_latest_and_is_refused_alone():
    problem = KINDS["upper_of_state"]()
    target = qvi.solve(problem).multiplier
    problem.load.value = 11.0
    assert_like_differences(problem, lambda r: (r.multiplier - target) ** 2 * dx, problem.load)
    with pytest.raises(ValueError, match="multiplier of a Result for other data"):
        qvi.gradient(problem, target * problem.u * dx, problem.load)
    fixed = target.copy()
    assert_like_differences(problem, lambda r: fixed * r.u * dx, problem.load)
    with pytest.warns(UserWarning, match="changes only in jumps"):
        qvi.gradient(problem, qvi.solve(problem).active * dx, problem.load)


def test_the_u_that_a_study_has_copied_follows_the_control():
    problem = KINDS["upper_of_state"]()
    result = qvi.minimal_solution(problem)
    expected = qvi.gradient(problem, problem.u * problem.state.T * dx, problem.load)
    found = qvi.gradient(problem, result.u * result.state * dx, problem.load)
    assert result.u is not problem.u and found == pytest.approx(expected) != 0
