"""Problems on which the first proposals fail, at default settings, and problems with no answer."""

import basix.ufl
import numpy as np
import peer
import pytest
import ufl
from catalogue import Sheet, impulse_control
from dolfinx import fem
from support import WORLD, function, gathered, interval, square
from ufl import dot, dx, grad, inner

import dolfinx_qvi as qvi
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._inner.tactics import InPseudoTime

SIZES = 24, 56  # Factorised, and with multigrid.


def assert_solved(problem):
    result = qvi.solve(problem)
    assert peer.defect(problem) < 1e-8
    return result


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("diffusion", [0.03, 0.004])
def test_advection_between_two_bounds(diffusion, n):
    s = Sheet(square(n, "triangle"))
    flow = ufl.as_vector([1 + 5 * s.x[1], 3 - 5 * s.x[0]])
    source = function(s.V, lambda x: 40 * np.sin(9 * x[0]) * np.cos(5 * x[1]))
    F = fem.Constant(s.mesh, diffusion) * inner(grad(s.u), grad(s.v))
    assert_solved(s.problem((F + (dot(flow, grad(s.u)) - source) * s.v) * dx, lower=0, upper=1))


@pytest.mark.slow
@pytest.mark.parametrize("n", SIZES)
def test_reynolds_cavitation_on_an_elastic_pad(n):
    s = Sheet(square(n, "triangle"))
    film = 0.04 + 8 * ((s.x[0] - 0.65) ** 2 + (s.x[1] - 0.5) ** 2) + 0.06 * s.u
    F = (film**3 * inner(grad(s.u), grad(s.v)) - 4 * film * s.v.dx(0)) * dx(degree=3)
    result = assert_solved(s.problem(F, lower=0))
    assert 0.1 < gathered(result.active).mean() < 0.6


@pytest.mark.parametrize("p", [1.5, 3.0, 6.0])
def test_the_p_laplacian_from_zero_against_its_closed_form(p):
    s = Sheet(interval(400, (-1, 1)))
    k = (1e-16 + s.u.dx(0) ** 2) ** fem.Constant(s.mesh, p / 2 - 1)
    q = p / (p - 1)
    # With contact on |x| ≤ 1/2, the flux is |x| − 1/2 outside.
    qvi.solve(s.problem((k * s.u.dx(0) * s.v.dx(0) - s.v) * dx(degree=1), upper=0.5**q / q))
    exact = (0.5**q - np.maximum(np.abs(np.linspace(-1, 1, 401)) - 0.5, 0) ** q) / q
    assert gathered(s.u) == pytest.approx(exact, abs=2e-3 * exact.max())


DEGENERATE = {
    "p-Laplacian": lambda s: inner(grad(s.u), grad(s.u)),
    "porous medium": lambda s: s.u**2,
    "shallow ice": lambda s: s.u**5 * inner(grad(s.u), grad(s.u)),
    "dead corner": lambda s: function(s.V, lambda x: 1.0 * (np.minimum(x[0], x[1]) < 0.85)),
}


@pytest.mark.slow
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("kind", DEGENERATE)
def test_rows_without_stiffness(kind, start, n):
    s = Sheet(square(n))
    snow = function(s.V, lambda x: 1 - 18 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    s.u.x.array[:] = start * np.maximum(snow.x.array, 0)
    F = (DEGENERATE[kind](s) * inner(grad(s.u), grad(s.v)) - snow * s.v) * dx(degree=4)
    assert_solved(s.problem(F, lower=0))
    assert gathered(s.u).max() > 0.01


@pytest.mark.parallel
@pytest.mark.slow
def test_a_crack_that_runs_within_one_load_step():
    s, width = Sheet(square(32, "triangle")), 0.12
    shear, pull = fem.Function(s.V), fem.Constant(s.mesh, 0.0)
    before = function(s.V, lambda x: 1.0 * ((abs(x[0] - 0.5) < 0.04) & (x[1] < 0.25)))
    s.u.x.array[:] = before.x.array
    ends = (fem.locate_dofs_geometrical(s.V, lambda x, a=a: abs(x[0] - a) < 1e-9) for a in (0, 1))
    bcs = [fem.dirichletbc(g, dofs, s.V) for g, dofs in zip((0.0, pull), ends, strict=True)]
    energy = ((1 - s.u) ** 2 + 1e-5) * inner(grad(shear), grad(shear)) / 2 * dx
    energy += 3 / 8 * (s.u / width + width * inner(grad(s.u), grad(s.u))) * dx
    state = qvi.State(ufl.derivative(energy, shear, s.v), shear, bcs=bcs)
    F = ufl.derivative(energy, s.u, s.v)
    problem = s.problem(F, bcs=[], lower=before, upper=1, state=state)
    with qvi.Solver(problem) as solver:
        for pull.value in (0.6, 1.2, 1.5, 1.8):
            solver.solve()
            assert peer.defect(problem) < 1e-8
            before.x.array[:] = s.u.x.array
    assert gathered(s.u).reshape(33, 33).max(axis=1).min() > 0.95


@pytest.mark.parametrize("cost", [1e-2, 1e-4])
def test_optimal_switching_from_zero(cost):
    s = Sheet(square(32, "triangle"))
    T, price = fem.Function(s.V), fem.Constant(s.mesh, cost)
    gains = (function(s.V, f) for f in (lambda x: 9 * np.cos(7 * x[0]), lambda x: 8 * x[1] - 5))
    F, G = (
        (k * inner(grad(w), grad(s.v)) + (w - gain) * s.v) * dx
        for k, w, gain in zip((0.1, 0.4), (s.u, T), gains, strict=True)
    )
    state = qvi.State(G, T, bcs=qvi.clamped(s.V), lower=s.u - price)
    assert_solved(s.problem(F, lower=T - price, state=state))


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("cost", [1.0, 0.01])
def test_impulse_control_from_zero(cost):
    assert assert_solved(impulse_control(400, cost)).iterations <= 40


@pytest.mark.parametrize("ratio", [1e-12, 1e12])
def test_the_units_of_a_mixed_states_fields_do_not_stall_its_line_search(ratio):
    def state_steps(ratio):
        s = Sheet(square(24, "triangle"))
        Z = fem.functionspace(s.mesh, basix.ufl.mixed_element([s.V.ufl_element()] * 2))
        z, (p, q) = fem.Function(Z), ufl.TestFunctions(Z)
        a, b = z[0], z[1] / fem.Constant(s.mesh, ratio)
        G = 0.1 * inner(grad(a), grad(p)) + (a - ufl.tanh(9 * s.u)) * p
        G += 0.1 * inner(grad(b), grad(q)) + (b + b**3 - 1 - a) * q
        s.u.x.array[:] = -10
        state = qvi.State(G * dx(degree=2), z)
        return assert_solved(s.problem(s.F + b * s.v * dx, upper=0.4, state=state)).work.state_steps

    assert state_steps(ratio) <= 2 * state_steps(1.0)


@pytest.mark.parametrize("top", [0.3, 0.9])
def test_a_start_beyond_the_obstacle_needs_no_rung(top):
    s = Sheet(interval(400, (-1, 1)))
    s.load.value, s.u.x.array[:] = 2.0, 3.0
    result = assert_solved(s.problem(upper=top))
    assert result.history[0].step == "start"
    assert result.work.obstacle_steps <= 50


@pytest.mark.parametrize("n", [12, 18, 28])
def test_a_singular_state_is_not_refined_for_ever(n):
    """Four quadrature points in a Q2 cell leave modes free, and u's equation does not see them."""
    s, too_few = Sheet(square(n)), dx(degree=3)
    W = fem.functionspace(s.mesh, ("Lagrange", 2))
    T, q = fem.Function(W), ufl.TestFunction(W)
    state = qvi.State((0.1 * inner(grad(T), grad(q)) + (T - ufl.tanh(s.u)) * q) * too_few, T)
    problem = s.problem(s.F - T * s.v * too_few, upper=0.4, state=state)
    assert assert_solved(problem).work.state_steps <= 50


def double_well():
    """From zero its Jacobian is indefinite, and the linearised problems have no solution."""
    s = Sheet(square(10))
    tilt = function(s.V, lambda x: 0.3 * np.sin(6 * x[0] + 4 * x[1]))
    F = (0.004 * inner(grad(s.u), grad(s.v)) + (s.u**3 - s.u - tilt) * s.v) * dx
    return s.problem(F, bcs=[], lower=function(s.V, lambda x: -0.3 - 0.2 * x[0]))


@pytest.mark.slow
@pytest.mark.parallel
def test_the_monitor_says_when_the_rung_changes(capsys):
    problem = double_well()
    result = qvi.solve(problem, monitor=True)
    assert peer.defect(problem) < 1e-8
    changes = [line for line in capsys.readouterr().out.splitlines() if ": trying " in line]
    if WORLD.rank:
        assert not changes
    else:
        assert changes[0].endswith("trying fresh Jacobians")
        assert changes[-1].split("trying ")[1] in [record.step for record in result.history]


@pytest.mark.parallel
def test_a_solver_comes_down_the_ladder_again():
    s = Sheet(square(48))
    stiffness = function(s.V, lambda x: 0 * x[0])
    F = ((stiffness + s.u**2) * inner(grad(s.u), grad(s.v)) - s.load * s.v) * dx
    with qvi.Solver(s.problem(F, lower=0)) as solver:
        assert solver.solve().history[0].step != "start"
        stiffness.x.array[:] = 1
        result = solver.solve()
    assert result.history[0].step == "start" and result.work.inner_krylov_iterations > 0


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("hard", ["obstacle", "state"])
def test_only_the_equation_that_fails_changes_its_tactic(monkeypatch, hard):
    changed, refresh = set(), SolutionMap.refresh

    def watched(self, *tactic, **settings):
        changed.update([self.equation.name] if any(tactic) else [])
        refresh(self, *tactic, **settings)

    monkeypatch.setattr(SolutionMap, "refresh", watched)
    s = Sheet(square(16))
    T = fem.Function(s.V)
    k = {"obstacle": 1, "state": 1} | {hard: (T if hard == "state" else s.u) ** 2}
    F = (k["obstacle"] * inner(grad(s.u), grad(s.v)) - (s.load + T) * s.v) * dx
    G = (k["state"] * inner(grad(T), grad(s.v)) - (1 + ufl.tanh(s.u)) * s.v) * dx
    assert_solved(s.problem(F, lower=0, state=qvi.State(G, T, bcs=s.problem().bcs, lower=0)))
    assert changed == {hard}


def exploding(s):
    return s.problem((inner(grad(s.u), grad(s.v)) - s.load * ufl.exp(s.u) * s.v) * dx, lower=0)


HOPELESS = {
    "beyond the fold of Bratu's problem": exploding,
    "floating away from its bound": lambda s: s.problem(bcs=[], lower=0),
    "floating without a bound": lambda s: s.problem(bcs=[]),
    "floating towards 1e20": lambda s: s.problem(bcs=[], upper=1e20),
    "pushed ahead by its own bound": lambda s: s.problem(bcs=[], upper=s.u + 1),
    "loaded where it has no stiffness": lambda s: s.problem(
        (DEGENERATE["dead corner"](s) * inner(grad(s.u), grad(s.v)) - s.load * s.v) * dx, lower=0
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["auto", "multigrid"])
@pytest.mark.parametrize("kind", HOPELESS)
def test_a_problem_without_a_solution_lists_what_was_tried(kind, linear_solver):
    problem = HOPELESS[kind](Sheet(square(16)))
    with pytest.raises(qvi.ConvergenceError, match=r"Tried:\n  start: .*\n  \w.*: ") as failure:
        qvi.solve(problem, linear_solver=linear_solver)
    result = failure.value.result
    assert not result.converged and not result.certificate.passed
    assert np.isfinite(gathered(result.u)).all()
    assert linear_solver == "auto" or "SNES VI:" not in str(failure.value)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_pseudo_time_does_not_follow_a_runaway(scale):
    """The reaction exceeds the first eigenvalue, and the load pushes u away from its bound."""
    s = Sheet(square(12))
    s.load.value = -scale
    with pytest.raises(qvi.ConvergenceError, match="runs away in pseudo-time") as caught:
        qvi.solve(s.problem(s.F - 30 * s.u * s.v * dx, upper=0.0))
    assert not caught.value.result.converged


def test_a_path_that_strays_is_not_walked_again_with_each_tactic(monkeypatch):
    solve = SolutionMap._within_a_flat_law

    def only_near_by(self, x, *rest, again):
        if peer.highest(WORLD, x) > 1e4:
            raise StepFailure("inner_solver", "the equation has no solution")
        return solve(self, x, *rest, again=again)

    monkeypatch.setattr(SolutionMap, "_within_a_flat_law", only_near_by)
    s = Sheet(square(8))
    with pytest.raises(qvi.ConvergenceError, match=r"relaxation: .* strayed .*\n  patience: "):
        qvi.solve(s.problem(bcs=[], upper=s.u + 1 + 0.3 * abs(s.u)))


def test_pseudo_time_does_not_start_again_when_the_state_is_refined(monkeypatch):
    def solved():
        s = Sheet(square(16))
        T = function(s.V, lambda x: 100 + 0 * x[0])  # So far off that it is solved for twice.
        k = inner(grad(s.u), grad(s.u))
        F = (k * inner(grad(s.u), grad(s.v)) - (s.load + T) * s.v) * dx
        G = (inner(grad(T), grad(s.v)) + (T**3 - 30 * (1 + ufl.tanh(s.u))) * s.v) * dx
        problem = s.problem(F, lower=0, state=qvi.State(G, T))
        result = qvi.solve(problem, obstacle_solver="active_set")  # Leaves out SNES VI.
        assert result.history[0].step == "pseudo-time" and peer.defect(problem) < 1e-8
        return result.work.obstacle_steps

    steps = solved()
    monkeypatch.setattr(InPseudoTime, "is_exact", False)
    assert steps < solved()
