"""Adjoint gradients, against Taylor remainders and differences."""

from mpi4py import MPI

import catalogue
import numpy as np
import pytest
import ufl
from catalogue import KINDS, Sheet
from dolfinx import fem
from support import WORLD, assemble, function, gathered, interval, owned, square
from ufl import dx

import dolfinx_qvi as qvi


def assert_second_order(problem, J, control, **options):
    is_function = isinstance(control, fem.Function)
    values = control.x.array if is_function else control.value
    direction = 1 + np.arange(values.size).reshape(values.shape)
    if is_function:
        direction = function(control.function_space, lambda x: 1 + np.sin(3 * x[0] + x[1])).x.array
    with qvi.Solver(problem, rtol=1e-13, **options) as solver:
        solver.solve()
        gradient, base, start = (
            qvi.gradient(problem, J, control, **options),
            assemble(J),
            values.copy(),
        )
        if is_function:
            slope = WORLD.allreduce(owned(gradient) @ direction[: len(owned(gradient))])
        else:
            slope = np.sum(gradient * direction)
        remainders = []
        for t in (2e-4, 1e-4):
            values[...] = start + t * direction
            solver.solve()
            remainders.append(abs(assemble(J) - base - t * slope))
    assert remainders[1] < 1e-3 * abs(t * slope)
    assert remainders[1] < max(remainders[0] / 3.5, 1e-13 * abs(base))


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_problem(kind, linear_solver):
    problem = KINDS[kind]()
    T = problem.state.T if problem.state else problem.u
    J = (problem.u**2 + ufl.inner(T, T)) * dx
    assert_second_order(problem, J, problem.load, linear_solver=linear_solver)


def controlled(place, control_type, comm=WORLD):
    mesh = square(14, comm=comm)
    x, y = ufl.SpatialCoordinate(mesh)
    if control_type == "Constant":
        control = fem.Constant(mesh, 1.0)
    else:
        control = function(fem.functionspace(mesh, control_type), lambda x: 1 + 0.1 * x[0])
    data = {
        "force": 12.0,
        "mould": 0.3 + 0.1 * x * y,
        "expansion": x * (1 - y),
        "cooling": 2.0,
        "heat": 0.3,
    }
    data[place] = control if place == "cooling" else data[place] * control**2
    heat = data.pop("heat")
    problem = qvi.Thermoforming(mesh, heating=lambda gap: heat * ufl.exp(-3 * gap), **data)
    return problem, ((problem.u - x) ** 2 + problem.T**2 + 0.01 * control**2) * dx, control


@pytest.mark.parametrize("place", ["force", "mould", "expansion", "cooling", "heat"])
@pytest.mark.parametrize("control_type", ["Constant", ("Lagrange", 1)], ids=str)
def test_every_place_of_a_control(place, control_type):
    assert_second_order(*controlled(place, control_type))


@pytest.mark.parametrize(("place", "element"), [("force", ("DG", 0)), ("mould", ("Lagrange", 2))])
def test_controls_in_other_spaces(place, element):
    assert_second_order(*controlled(place, element))


def test_a_functional_that_loads_the_free_nodes_only_through_the_state():
    problem = qvi.cases.thermoforming(square(48))
    weight = qvi.solve(problem).active.copy()
    J = (problem.u * weight + 1e-12 * problem.u) * dx(scheme="vertex", degree=1)
    assert_second_order(problem, J, problem.force)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_vector_constant_in_the_bounds_of_u_and_of_the_state():
    s = Sheet(square(16, "triangle"))
    c = fem.Constant(s.mesh, np.array([0.2, 0.15]))
    T, state = s.heat(upper=c[1] + 0.05 * s.x[0])
    assert_second_order(s.problem(upper=c[0] + T, state=state), (s.u**2 + T) * dx, c)


@pytest.mark.slow
@pytest.mark.parallel
def test_the_cost_of_an_impulse_and_a_semilinear_source():
    problem = catalogue.impulse_control(100)
    assert_second_order(problem, problem.u**2 * dx, problem.upper.cost)
    problem = qvi.cases.semilinear(interval(50))
    assert_second_order(problem, problem.u**2 * dx, problem.upper)


@pytest.mark.parallel
def test_ranks_lists_and_a_reused_solver_change_nothing():
    gradients = []
    for comm in (WORLD, MPI.COMM_SELF):
        problem, J, control = controlled("mould", ("Lagrange", 1), comm)
        with qvi.Solver(problem) as solver:
            before = solver.solve().u.x.array.copy()
            reused = solver if comm is WORLD else None
            field, number = qvi.gradient(problem, J, [control, problem.force], solver=reused)
        assert isinstance(number, float) and np.array_equal(problem.u.x.array, before)
        gradients.append([*gathered(field), number])
    assert gradients[0] == pytest.approx(gradients[1], abs=1e-10)


@pytest.mark.parallel
def test_biactive_nodes_warn():
    s = Sheet(square(8))
    problem = s.problem(upper=qvi.solve(s.problem(), rtol=1e-14).u.copy())
    qvi.solve(problem)
    with pytest.warns(UserWarning, match="49 nodes are biactive"):
        qvi.gradient(problem, s.u * dx, s.load)


def test_bad_input():
    problem, J, control = controlled("force", "Constant")
    with pytest.raises(ValueError, match="not solved"):
        qvi.gradient(problem, J, control)
    qvi.solve(problem)
    with pytest.raises(ValueError, match="occurs nowhere"):
        qvi.gradient(problem, J, fem.Constant(problem.mesh, 1.0))
    with pytest.raises(ValueError, match="functional"):
        qvi.gradient(problem, problem.F, control)
    with pytest.raises(ValueError, match="unknowns"):
        qvi.gradient(problem, J, problem.u)
    control.value = 1.1
    with pytest.raises(ValueError, match="not solved"):
        qvi.gradient(problem, J, control)


def test_a_dirichlet_value_is_refused():
    s = Sheet(square(4))
    problem = s.problem(bcs=[fem.dirichletbc(s.load, qvi.clamped(s.V)[0].dof_indices()[0], s.V)])
    qvi.solve(problem)
    with pytest.raises(ValueError, match="Dirichlet"):
        qvi.gradient(problem, s.u * dx, s.load)


@pytest.mark.parametrize("shared", ["a component", "an interpolated datum"])
def test_a_dirichlet_value_is_refused_however_the_control_reaches_it(shared):
    s = Sheet(square(6, "triangle"))
    if shared == "a component":
        W = fem.functionspace(s.mesh, ("Lagrange", 1, (2,)))
        T, w, control = fem.Function(W), ufl.TestFunction(W), fem.Function(W)
        edge = W.dofmap.index_map_bs * qvi.clamped(s.V)[0].dof_indices()[0]
        G = (ufl.inner(ufl.grad(T), ufl.grad(w)) + ufl.inner(T - control, w) - s.u * w[0]) * dx
        state = qvi.State(G, T, bcs=[fem.dirichletbc(control.sub(0), edge)])
        problem = s.problem(upper=0.3 + T[0], state=state)
    else:
        control = fem.Constant(s.mesh, 0.2)
        data = {"force": 9.0, "expansion": 0.1, "heating": lambda gap: ufl.exp(-gap)}
        problem = qvi.Thermoforming(s.mesh, mould=control + s.x[0] ** 2 / 9, **data)
        problem.bcs = [fem.dirichletbc(problem.mould, problem.bcs[0].dof_indices()[0])]
    qvi.solve(problem)
    with pytest.raises(ValueError, match="Dirichlet"):
        qvi.gradient(problem, problem.u * dx, control)


def test_a_part_of_the_control_that_ufl_takes_for_another_function_is_refused():
    s = Sheet(square(6, "triangle"))
    control = fem.Function(fem.functionspace(s.mesh, ("Lagrange", 1, (2,))))
    problem = s.problem(s.F + (control[0] + control.sub(1)) * s.v * dx, upper=0.3)
    qvi.solve(problem)
    with pytest.raises(ValueError, match="shares its values"):
        qvi.gradient(problem, s.u * dx, control)


@pytest.mark.parametrize("jumping", ["the control", "a slope of u", "a slope of the state"])
def test_a_bound_that_is_nonlinear_in_what_jumps_between_cells(jumping):
    s = Sheet(square(8, "triangle"))
    if jumping == "the control":
        c = function(fem.functionspace(s.mesh, ("DG", 0)), lambda x: 0.5 + 0.2 * np.sin(50 * x[0]))
        problem, control = s.problem(upper=c**3 + 0.1), c
    elif jumping == "a slope of u":
        problem, control = s.problem(upper=0.3 + 0.02 * s.u.dx(1) ** 2), s.load
    else:
        T, state = s.heat()
        problem, control = s.problem(upper=0.3 + 0.05 * ufl.exp(3 * T.dx(0)), state=state), s.load
    assert_second_order(problem, s.u * dx, control)


class Ceiling:
    """The constant bound height(c), for the entries c of a Constant."""

    def __init__(self, constant, height):
        self.constant, self.height = constant, height

    def __call__(self, u):
        return float(self.height(*self.constant.value))

    def derivative(self, u, h):
        return 0.0

    def adjoint(self, u, w):
        return fem.Function(u.function_space)


@pytest.mark.parametrize("sizes", [(1e12, 0.25), (1e-9, 0.25), (1.0, 0.0)], ids=str)
def test_each_entry_of_a_constant_in_an_obstacle_map_has_its_own_scale(sizes):
    s, (a, b) = Sheet(square(8)), sizes
    c, level = fem.Constant(s.mesh, np.array(sizes)), fem.Constant(s.mesh, 0.2 * np.exp(b))
    plain = s.problem(upper=level)
    qvi.solve(plain)
    by_level = qvi.gradient(plain, s.u * dx, level) * float(level)
    problem = s.problem(upper=Ceiling(c, lambda p, q: 0.2 * (a / p) ** 2 * np.exp(q)))
    qvi.solve(problem)
    assert qvi.gradient(problem, s.u * dx, c) == pytest.approx([-2 * by_level / a, by_level], 1e-6)


@pytest.mark.parametrize("wrong", [("adjoint",), ("derivative", "adjoint")], ids=str)
def test_an_obstacle_map_with_a_wrong_derivative_is_refused(wrong):
    problem = KINDS["nonlocal_bound"]()
    qvi.solve(problem)
    for name in wrong:

        def doubled(u, h, right=getattr(problem.upper, name)):  # noqa: B008
            result = right(u, h)
            result.x.array[:] *= 2
            return result

        setattr(problem.upper, name, doubled)
    with pytest.raises(ValueError, match=f"the {wrong[0]} of an ObstacleMap"):
        qvi.gradient(problem, problem.u * dx, problem.load)
