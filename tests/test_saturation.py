"""Errors that one degree more hardly lowers: where stiff parts touch, and where elements lock."""

import dolfinx
import exact
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import quad
from support import WORLD, assemble, function, square, unit
from ufl import dx, grad, inner, pi, sin

import dolfinx_qvi as qvi


class Checkerboard:
    """Kellogg's solution, which goes with this power of the distance from the centre."""

    def __init__(self, power, degree):
        self.power, self.degree, self.contrast = power, degree, np.tan(power * pi / 4) ** -2

    def solution(self, x, y, lib, where):
        """In each quadrant it is even or odd about the diagonal."""
        angle = lib.atan2(abs(y), abs(x)) - pi / 4
        stiff = np.sin(self.power * pi / 4) * lib.cos(self.power * angle)
        soft = -np.cos(self.power * pi / 4) * lib.sin(self.power * angle)
        shape = where(x * y > 0, stiff, soft) * where(x > 0, 1, -1)
        return (x**2 + y**2) ** (self.power / 2) * shape

    def mesh(self, n=8):
        return dolfinx.mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [n, n])

    def __call__(self, mesh):
        (u, v), (x, y) = exact.unknown(mesh, self.degree), ufl.SpatialCoordinate(mesh)
        V, contrast = u.function_space, fem.Constant(mesh, self.contrast)
        values = function(V, lambda x: self.solution(x[0], x[1], np, np.where))
        walls = fem.locate_dofs_geometrical(V, lambda x: np.abs(x).max(axis=0) > 1 - 1e-12)
        F = ufl.conditional(x * y > 0, contrast, 1.0) * inner(grad(u), grad(v)) * dx
        return qvi.Problem(F, u, bcs=[fem.dirichletbc(values, walls)], upper=10.0)

    def error(self, u):
        """No rule can integrate the square of the exact gradient, so that is done in polar form."""
        known = self.solution(*ufl.SpatialCoordinate(u.function_space.mesh), ufl, ufl.conditional)
        energy = 2 * self.power * quad(lambda t: np.cos(t) ** (-2 * self.power), 0, pi / 4)[0]
        rest = inner(grad(u), grad(u - 2 * known)) + (u - known) ** 2
        return (energy + assemble(rest * dx(degree=30))) ** 0.5


@pytest.mark.parallel
@pytest.mark.parametrize(("power", "degree"), [(0.1, 2), (0.5, 2), (0.25, 1)])
def test_the_estimate_on_a_checkerboard(power, degree):
    known = Checkerboard(power, degree)
    qvi.solve(problem := known(known.mesh()))
    assert 1 < qvi.discretization_error(problem).estimate / known.error(problem.u) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize(("power", "tolerance"), [(0.25, 0.05), (0.1, 0.15)])
def test_the_tolerance_is_met_on_a_checkerboard(power, tolerance):
    known = Checkerboard(power, 2)
    result = qvi.solve_adaptive(known, known.mesh(), tolerance=tolerance)
    assert tolerance / 2 < known.error(result.u) < 1.1 * tolerance


def in_box(x, low, high):
    return np.all([(low < own) & (own < high) for own in x], axis=0)


SHAPES = {
    "a block": ("triangle", lambda x: in_box(x[:2], 0.25, 0.75), False),
    "a half": ("hexahedron", lambda x: x[0] < 0.5, False),
    "a wedge on the wall": ("triangle", lambda x: (x[0] > 0.5) & (x[1] > x[0] - 0.5), True),
    "an edge": ("hexahedron", lambda x: (x[0] < 0.5) == (x[1] < 0.5), True),
    "a vertex": ("tetrahedron", lambda x: in_box(x, 0, 0.5) | in_box(x, 0.5, 1), True),
}


@pytest.mark.parametrize("name", SHAPES)
def test_only_parts_that_touch_in_less_than_a_facet_are_a_pinch(name, monkeypatch):
    cell, is_stiff, is_pinch = SHAPES[name]
    u, v = exact.unknown(mesh := unit(cell, 4), 1)
    k = function(fem.functionspace(mesh, ("DG", 0)), lambda x: 1 + 99.0 * is_stiff(x))
    F = (k * inner(grad(u), grad(v)) - ufl.SpatialCoordinate(mesh)[0] * v) * dx
    qvi.solve(problem := qvi.Problem(F, u, bcs=qvi.clamped(u.function_space)))
    estimate = qvi.discretization_error(problem).estimate
    monkeypatch.setattr("dolfinx_qvi._studies.adaptivity.cross_points._BEYOND", 0.0)
    assert (estimate != pytest.approx(qvi.discretization_error(problem).estimate)) == is_pinch


def conducting_in_rings(mesh):
    """Sovinec's test. The solution is constant along the rings, whatever their conductivity."""
    (u, v), (x, y) = exact.unknown(mesh, 1), ufl.SpatialCoordinate(mesh)
    known = sin(pi * x) * sin(pi * y)
    along = [inner(ufl.perp(grad(known)), grad(f)) for f in (u, v)]
    F = (inner(grad(u), grad(v)) + 1e6 * along[0] * along[1] - 2 * pi**2 * known * v) * dx(degree=6)
    return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), upper=9.0)


@pytest.mark.parametrize(
    ("max_dofs", "words"),
    [(100, "cannot be trusted"), pytest.param(2000, "instead of", marks=pytest.mark.slow)],
)
def test_elements_that_lock_meet_no_tolerance(max_dofs, words):
    with pytest.raises(qvi.ConvergenceError, match=words):
        qvi.solve_adaptive(
            conducting_in_rings, square(8, "triangle"), tolerance=0.1, max_dofs=max_dofs
        )
