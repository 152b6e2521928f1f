"""Errors that samples would miss: along weak directions, and of jumps and layers in the data."""

import re
from dataclasses import replace

import basix.ufl
import dolfinx
import exact
import numpy as np
import pytest
import random_accuracy
import ufl
from bodies import curved, stress
from dolfinx import fem
from random_accuracy import Layered
from support import WORLD, assemble, function, gathered, square, unit
from ufl import div, dx, grad, inner, pi, sin

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.integrands import Translator
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.terms import evaluate
from dolfinx_qvi._runtime.capacity import MemoryGauge
from dolfinx_qvi._studies.adaptivity.chords import covers, doubtful_cells
from dolfinx_qvi._studies.adaptivity.interval_arithmetic import IntervalTest


def integrated(mesh, expression):
    """The integral along chords, and the number of doubtful cells."""
    term, total, many = Translator(mesh, Compiler(), []).scalar(expression), 0.0, 0
    doubts, part = IntervalTest([term]), Part.whole(fem.functionspace(mesh, ("Lagrange", 1)))
    with np.errstate(all="ignore"):
        for batch in Region.whole(mesh).batches(part):
            many += len(doubtful_cells(doubts, batch))
            for chords in (own for cover in covers(doubts, batch, 3) for own in cover.chords):
                total += evaluate([term], chords.points())[term] @ chords.weights.ravel()
    return WORLD.allreduce(total), WORLD.allreduce(many)


def within(condition):
    return ufl.conditional(condition, 1, 0)


# From the distance z from an oblique line, and r from a point: a datum, and its integral.
DATA = {
    "strip": (lambda z, r: within(abs(z) < 1e-9), 2e-9),
    "two conditions": (lambda z, r: within(ufl.And(z >= 0, ufl.Not(z > 1e-7))), 1e-7),
    "signs": (lambda z, r: ufl.sign(z) - ufl.sign(z - 1e-5), 2e-5),
    "hat": (lambda z, r: ufl.max_value(0, 1 - abs(z) / 1e-6), 1e-6),
    "Gaussian": (lambda z, r: ufl.exp(-((z / 1e-6) ** 2)), 1e-6 * pi**0.5),
    "tanh": (lambda z, r: ufl.tanh(z / 1e-6 + 1) - ufl.tanh(z / 1e-6), 2e-6),
    "cosh": (lambda z, r: ufl.cosh(z / 1e-5) ** -2, 2e-5),
    "Lorentzian": (lambda z, r: 1e-6 / (z**2 + 1e-12), pi),
    "angles": (lambda z, r: ufl.atan2(z + 1e-5, 1e-9) - ufl.atan2(z, 1e-9), 1e-5 * pi),
    "dot": (lambda z, r: within(r < 1e-5), 1e-10 * pi),
    "smooth dot": (lambda z, r: ufl.exp(-((r / 1e-5) ** 2)), 1e-10 * pi),
    "ring": (lambda z, r: within(abs(r - 0.3) < 1e-6), 1.2e-6 * pi),
}


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("name", DATA)
def test_chords_find_a_feature_however_thin_it_is(name, cell):
    (datum, expected), mesh = DATA[name], unit(cell, 7)
    x, y = ufl.SpatialCoordinate(mesh)
    found, _ = integrated(mesh, datum(x - 0.3 - 0.31 * y, exact.radius(mesh, 0.4871)))
    assert found == pytest.approx(expected, rel=0.03)


def test_a_jump_on_a_line_of_the_mesh_is_no_doubt_but_one_beside_it_is():
    x, y = ufl.SpatialCoordinate(mesh := square(10, "triangle"))
    assert integrated(mesh, within(x < 0.3) + within(x > y)) == (pytest.approx(0.8), 0)
    assert integrated(mesh, within(x < 0.3 + 1e-11))[1] == 20


def test_numpy_evaluates_an_expression_as_compiled_code_does():
    x = ufl.SpatialCoordinate(mesh := curved(square(4, "triangle")))
    mesh.geometry.x[:, 0] += 0.2 * mesh.geometry.x[:, 1] ** 2
    f = function(fem.functionspace(mesh, ("Lagrange", 2, (2,))), lambda x: np.sin(x[:2] + x[1]))
    flux = function(fem.functionspace(mesh, ("RT", 1)), lambda x: 1 + x[:2])
    e = ufl.det(ufl.Identity(2) + grad(f)) * ufl.acos(x[1] / 2) + inner(flux, div(stress(f)))
    e += ufl.atan2(x[1] + 1, x[0] - 2) * ufl.tan(x[1]) + (1 + x[0]) ** ufl.erf(x[1])
    assert integrated(mesh, e)[0] == pytest.approx(assemble(e * dx(degree=10)), rel=1e-5)


OBLIQUE = {"centre": (0.41, 0.53, 0.47), "normal": (0.96, 0.28, 0), "pitch": (2, 1, 0)}
ALONG_X = {"centre": (0.5 + 1e-4, 0), "normal": (1, 0), "pitch": (2, 0)}
ROUND = {"centre": (0.41, 0.53, 0.47), "pitch": (2, 1, 0)}
THIN = {"width": 1e-5, "wave": 0.01}
FEATURES = {
    "a load": Layered("load", numbers=OBLIQUE | THIN),
    "a layer of u": Layered("dipole", "exp", rule=2, numbers=OBLIQUE | THIN),
    "a point load": Layered("spot", numbers=ROUND | THIN),
    "a load on the boundary": Layered("inlet", numbers=THIN | {"centre": (0.41, 0)}),
    "an insulating layer": Layered("coefficient", numbers=OBLIQUE | THIN | {"contrast": 1e-3}),
    "a jump beside a line": Layered(
        "coefficient", degree=2, numbers=ALONG_X | {"width": 1, "contrast": 100}
    ),
    "an insulating ring": Layered(
        "coefficient", degree=2, numbers=ROUND | {"radius": 0.005, "width": 0.003, "contrast": 1e-4}
    ),
    "a ridge": Layered("ridge", "exp", rule=2, numbers=OBLIQUE | THIN | {"clearance": 1}),
    "a step beside a line": Layered("ridge", degree=2, numbers=ALONG_X | {"clearance": 1}),
    "a state's layer": Layered(
        "coefficient",
        cell="interval",
        rule=2,
        in_state=True,
        numbers=ALONG_X | THIN | {"contrast": 1e-4, "into_load": 5},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FEATURES)
def test_the_estimate_counts_a_feature_that_the_mesh_misses(name):
    known = replace(FEATURES[name], cells=12)
    qvi.solve(problem := known(known.mesh()))
    assert 0.8 < qvi.discretization_error(problem).estimate / known.error(problem.u) < 3


@pytest.mark.parametrize(("cell", "least"), [("quadrilateral", 1.1), ("triangle", 0.75)])
def test_an_error_along_a_weak_direction_is_seen(cell, least):
    """On triangles that line up with it, the richer solution keeps much of that error."""
    (u, v), K = exact.unknown(mesh := square(32, cell), 1), ufl.as_matrix([[1, 0], [0, 1e-4]])
    x, y = ufl.SpatialCoordinate(mesh)
    known = sin(pi * x) * sin(6 * pi * y)
    F = (inner(K * grad(u), grad(v)) + div(K * grad(known)) * v) * dx(degree=6)
    qvi.solve(problem := qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), upper=10.0))
    assert least < qvi.discretization_error(problem).estimate / exact.h1_error(u, known) < 1.4


def test_a_feature_counts_only_in_the_subdomain_of_its_integral():
    (u, v), x = exact.unknown(mesh := unit("interval", 4), 1), ufl.SpatialCoordinate(mesh)[0]
    left = dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[0] < 0.51)
    measure = dx(subdomain_data=dolfinx.mesh.meshtags(mesh, 1, left, 1))
    at, estimates = fem.Constant(mesh, 0.0), []
    F = inner(grad(u), grad(v)) * measure - 5e5 * within(abs(x - at) < 1e-6) * v * measure(1)
    for at.value in 0.3, 0.7:
        qvi.solve(problem := qvi.Problem(F, u, bcs=qvi.clamped(u.function_space)))
        estimates.append(qvi.discretization_error(problem).estimate)
    assert estimates == pytest.approx([1.25 * (0.21 + 0.21**2 / 3) ** 0.5, 0], rel=0.1)


def with_a_strip(mesh, other):
    """A load of 1 on a strip at x = 0.7, between two walls. The norm of u is 0.47."""
    (u, v), x = exact.unknown(mesh, 1), ufl.SpatialCoordinate(mesh)[0]
    walls = fem.locate_dofs_geometrical(u.function_space, lambda x: abs(x[0] - 0.5) > 0.4999999)
    F = inner(grad(u), grad(v)) * dx + other(500 * within(abs(x - 0.7) < 1e-3) * v, 1e-6 * v, mesh)
    return qvi.Problem(F, u, bcs=[fem.dirichletbc(0.0, walls, u.function_space)])


def on_own_tags(strip, slight, mesh):
    def half(is_inside):
        cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: is_inside(x[0]))
        return dx(1, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, cells, 1))

    return slight * half(lambda x: x < 0.51) - strip * half(lambda x: x > 0.49)


def at_points(mesh):
    element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=2)
    return fem.Function(fem.functionspace(mesh, element))


@pytest.mark.parametrize(
    "other",
    [
        pytest.param(on_own_tags, marks=pytest.mark.parallel),
        lambda strip, slight, mesh: at_points(mesh) * slight * dx(degree=2) - strip * dx,
    ],
)
def test_no_other_integral_hides_a_feature(other):
    qvi.solve(problem := with_a_strip(square(12, "triangle"), other))
    assert 0.47 < qvi.discretization_error(problem).estimate < 0.7


@pytest.mark.slow
@pytest.mark.parallel
def test_the_survey_finds_a_feature_that_only_a_rule_can_evaluate():
    def together(strip, slight, mesh):
        return (at_points(mesh) * slight - strip) * dx(degree=2)

    with pytest.raises(qvi.ConvergenceError, match="max_dofs") as caught:
        qvi.solve_adaptive(
            lambda m: with_a_strip(m, together), square(12, "triangle"), tolerance=0.1, max_dofs=200
        )
    assert 0.3 < caught.value.result.discretization_error < 1


@pytest.mark.parallel
def test_the_last_problem_that_is_made_is_that_of_the_result():
    made = []

    def make_problem(mesh):
        u, v = exact.unknown(mesh, 1)
        load = function(u.function_space, lambda x: 10 * np.exp(x[0]))
        F = (inner(grad(u), grad(v)) - load * v) * dx
        made.append((qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), upper=1.0), load))
        return made[-1][0]

    result = qvi.solve_adaptive(make_problem, unit("interval", 6), tolerance=0.3)
    problem, load = made[-1]
    assert result.u is problem.u and qvi.verify(problem).passed
    # The obstacle takes all of a further uniform load where it touches, and half of the rest.
    slopes = gathered(qvi.gradient(problem, result.multiplier * dx, load))
    places = gathered(function(load.function_space, lambda x: x[0]))
    width = np.ptp(places[gathered(result.active) != 0])
    assert 0 < width < 1 and slopes.sum() == pytest.approx((1 + width) / 2, rel=1e-8)
    with pytest.raises(ValueError, match="error_shares, which has no derivative"):
        qvi.gradient(problem, result.error_shares**2 * dx, load)


@pytest.mark.slow
@pytest.mark.parametrize("change", [1e-1, 1e3])
def test_a_problem_that_is_not_made_alike_twice_keeps_its_own_result(change):
    meshes = []

    def make_problem(mesh):
        u, v = exact.unknown(mesh, 1)
        # Bratu's problem, which has no solution for a rate above 3.52.
        rate = fem.Constant(mesh, 1.0 + change * any(mesh is own for own in meshes[1:]))
        meshes.append(mesh)
        F = (inner(grad(u), grad(v)) - rate * ufl.exp(u) * v) * dx
        return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), lower=-1.0)

    with pytest.warns(UserWarning, match="gave another problem") as caught:
        result = qvi.solve_adaptive(make_problem, unit("interval", 4), tolerance=0.02)
    assert caught[0].filename == __file__
    assert result.converged and gathered(result.u).max() == pytest.approx(0.14054, abs=5e-4)


def test_a_map_need_not_accept_a_u_of_zero():
    class Roof:
        def __call__(self, u):
            return 0.3 / float(gathered(u).max() > 0)

        def derivative(self, u, h):
            return 0.0

    def make_problem(mesh):
        u, v = exact.unknown(mesh, 1)
        u.x.array[:] = 0.1
        F = (inner(grad(u), grad(v)) - 10 * v) * dx
        return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), upper=Roof())

    result = qvi.solve_adaptive(make_problem, unit("interval", 6), tolerance=0.3)
    assert gathered(result.u).max() == pytest.approx(0.3)


@pytest.mark.slow
def test_a_last_level_that_fails_its_strict_solve_leaves_a_result_of_one_mesh():
    def make_problem(mesh):
        u, v = exact.unknown(mesh, 1)
        slope = fem.Constant(mesh, 0.7 * (u.function_space.dofmap.index_map.size_global > 25))
        F, roof = (inner(grad(u), grad(v)) - 10 * v) * dx, 0.3 * (1 - slope) + slope * u
        return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space), upper=roof)

    options = {"method": "fixed_point", "max_it": 20, "raise_on_failure": False}
    result = qvi.solve_adaptive(make_problem, square(4, "triangle"), tolerance=0.45, **options)
    assert result.reason == "max_it" and result.levels[0].dofs == 25
    assert result.error_shares.function_space.mesh is result.u.function_space.mesh


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_symmetry_about_the_centre_of_a_cell_hides_no_error(cell):
    def solution(mesh):
        x = ufl.SpatialCoordinate(mesh)[0]
        return x * (x - 0.5) * (x - 1)

    def make_problem(mesh):
        u, v = exact.unknown(mesh, 1)
        ends = fem.locate_dofs_geometrical(u.function_space, lambda x: abs(x[0] - 0.5) > 0.4999999)
        F = (inner(grad(u), grad(v)) + div(grad(solution(mesh))) * v) * dx
        return qvi.Problem(F, u, bcs=[fem.dirichletbc(0.0, ends, u.function_space)])

    result = qvi.solve_adaptive(make_problem, unit(cell, WORLD.size | 1), tolerance=0.02)
    assert exact.h1_error(result.u, solution(result.u.function_space.mesh)) < 0.02


PATCH = {"centre": (0.318, 0), "normal": (1, 0), "width": 0.3}
SOLVES = {
    "a patch": (Layered("load", degree=2, numbers=PATCH), 1e-3),
    "a stiff ring": (
        Layered("coefficient", numbers=ROUND | {"radius": 0.2, "contrast": 1e3}),
        0.04,
    ),
    "a step": (Layered("ridge", degree=2, numbers=OBLIQUE | {"width": 0.01, "clearance": 1}), 0.05),
    "a sampled load": (Layered("load", degree=2, sampled=0, numbers=PATCH), 1e-2),
    "a sampled coefficient": (
        Layered(
            "coefficient",
            cell="interval",
            sampled=0,
            numbers=ALONG_X | {"width": 2e-3, "contrast": 0.01},
        ),
        0.1,
    ),
    "a layer of 1e-7": (
        Layered(
            "dipole", "tanh", "interval", rule=2, numbers=ALONG_X | {"width": 1e-7, "height": 1e-3}
        ),
        0.05,
    ),
    "a ball": (Layered("spot", cell="tetrahedron", cells=2, numbers=ROUND | {"width": 0.02}), 15.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_the_tolerance_is_met_whatever_the_data_hide(name):
    known, tolerance = SOLVES[name]
    result = qvi.solve_adaptive(known, known.mesh(), tolerance=tolerance, max_dofs=50_000)
    assert tolerance / 4 < known.error(result.u) < 1.1 * tolerance


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 7013, 7111, 10542, 21175, 21276])
def test_a_random_problem_is_solved(seed):
    assert random_accuracy.trial(seed)["verdict"] == "solved"


@pytest.mark.slow
@pytest.mark.parallel
def test_data_that_cannot_be_resolved_are_named_with_their_place():
    known = Layered("load", numbers=ROUND | {"radius": 0.1, "width": 1e-8})
    with pytest.raises(qvi.ConvergenceError, match="misses a narrow feature") as caught:
        qvi.solve_adaptive(known, known.mesh(), tolerance=0.05, max_dofs=400)
    place = np.array(re.search(r"near \((.*), (.*?)\)", str(caught.value)).groups(), float)
    assert np.linalg.norm(place - ROUND["centre"][:2]) == pytest.approx(0.1, abs=0.03)
    assert caught.value.result.discretization_error > known.error(caught.value.result.u)


@pytest.mark.parametrize("sampled", [None, 0])
def test_an_estimate_that_the_memory_cannot_confirm_is_no_success(sampled, monkeypatch):
    """The room ends before the careful estimate or, for a Function, before the probe."""
    rooms = iter([1e9] if sampled == 0 else [])
    monkeypatch.setattr(MemoryGauge, "affordable", lambda *_: next(rooms, 0))
    known = Layered("load", cell="interval", sampled=sampled, numbers=PATCH)
    with pytest.raises(qvi.ConvergenceError, match=r"\(memory\).*confirming the estimate"):
        qvi.solve_adaptive(known, known.mesh(), tolerance=10.0)


def test_functions_that_no_mesh_changes_cost_no_further_solve():
    """A coefficient that jumps on a line of the first mesh."""

    def make_problem(mesh, sampled=True):
        (u, v), x = exact.unknown(mesh, 2), ufl.SpatialCoordinate(mesh)[0]
        k = function(fem.functionspace(mesh, ("DG", 0)), lambda x: 1.0 + (x[0] < 0.5))
        F = ((k if sampled else 1 + within(x < 0.5)) * inner(grad(u), grad(v)) - v) * dx
        return qvi.Problem(F, u, bcs=qvi.clamped(u.function_space))

    first, second = (
        qvi.solve_adaptive(
            lambda m, own=own: make_problem(m, own), unit("interval", 100), tolerance=1e-9
        )
        for own in (True, False)
    )
    # One evaluation confirms the problem that is made anew after the probe's.
    assert len(first.levels) == 1 and first.work.evaluations == second.work.evaluations + 1


@pytest.mark.slow
def test_smooth_data_are_not_blamed_for_a_sharp_solution():
    """An all but incompressible block is pressed onto a ball."""

    def make_problem(mesh):
        parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
        w = fem.Function(W := fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
        (u, p), (v, q), x = ufl.split(w), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
        F = (inner(ufl.sym(grad(u)), grad(v)) + p * div(v) + (div(u) - p / 2000) * q) * dx
        top, bottom = (
            dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, y=y: x[1] == y) for y in (1, 0)
        )
        bcs = [fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W, 1, top))]
        contact = qvi.Contact((x[0] - 0.5) ** 2 - 0.03, bottom, (0, -1))
        return qvi.Problem(F, w, bcs=bcs, contact=contact)

    assert qvi.solve_adaptive(make_problem, square(4, "triangle"), max_dofs=1500).converged
    with pytest.raises(qvi.ConvergenceError, match=r"exceed max_dofs\. .* or the tolerance\.$"):
        qvi.solve_adaptive(make_problem, square(4, "triangle"), max_dofs=1500, tolerance=1e-6)
