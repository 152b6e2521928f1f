"""The methods on maps that have nothing to do with finite elements."""

import numpy as np
import pytest
from petsc4py import PETSc
from support import WORLD, residuals

import dolfinx_qvi as qvi
from dolfinx_qvi._outer.ball import Localized
from dolfinx_qvi._outer.pseudo_time import Relaxation
from dolfinx_qvi._outer.watchdog import without_circles

METHODS = ["auto", "newton", "globalized", "armijo", "fixed_point"]


def contraction(seed, gamma, size=12):
    """X ↦ A|x| + b with ‖A‖ = γ, and its Newton derivative."""
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(size, size)), random.normal(size=size)
    A *= gamma / np.linalg.norm(A, 2)
    return lambda x: A @ np.abs(x) + b, lambda x: lambda h: A @ (np.sign(x) * h)


@pytest.mark.parametrize("method", METHODS)
def test_arrays_of_any_shape(method):
    x0 = np.zeros((2, 3))
    result = qvi.solve_fixed_point(
        np.cos, x0, derivative=lambda x: lambda h: -np.sin(x) * h, method=method
    )
    assert result.x == pytest.approx(np.full((2, 3), 0.7390851332151607), abs=1e-9)
    assert not x0.any()


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ball", [None, qvi.Ball(0.5, 0.1)])
def test_distributed_vectors_with_an_inner_product(method, ball):
    x0, weights = PETSc.Vec().createMPI(7, comm=WORLD), np.arange(1.0, 8)
    mine = slice(*x0.getOwnershipRange())

    def vector(values):
        result = x0.duplicate()
        result.array[:] = values
        return result

    options = {"method": method, "ball": ball}
    parallel = qvi.solve_fixed_point(
        lambda x: vector(np.cos(x.array_r) + x.sum() / weights[mine] / 30),
        x0,
        derivative=lambda x: (
            lambda h: vector(-np.sin(x.array_r) * h.array_r + h.sum() / weights[mine] / 30)
        ),
        inner=lambda a, b: WORLD.allreduce(a.array_r @ (weights[mine] * b.array_r)),
        **options,
    )
    serial = qvi.solve_fixed_point(
        lambda x: np.cos(x) + x.sum() / weights / 30,
        np.zeros(7),
        derivative=lambda x: lambda h: -np.sin(x) * h + h.sum() / weights / 30,
        inner=lambda a, b: a @ (weights * b),
        **options,
    )
    assert parallel.x.array_r == pytest.approx(serial.x[mine], abs=1e-9)
    assert (parallel.iterations, parallel.in_ball) == (serial.iterations, ball and False)


@pytest.mark.parametrize("seed", range(20))
def test_algorithm_2_meets_its_iteration_bound_even_with_a_wrong_derivative(seed):
    gamma = np.random.default_rng(seed).uniform(0.1, 0.95)
    H, derivative = contraction(seed, gamma)
    for G in (derivative, contraction(seed + 1, 3.0)[1]):
        method = qvi.Globalized(forcing=0.5)
        result = qvi.solve_fixed_point(
            H, np.full(12, 50.0), derivative=G, method=method, rtol=0, atol=1e-9
        )
        assert result.iterations <= qvi.guarantees.iteration_bound(
            residuals(result)[0], 1e-9, gamma
        )


@pytest.mark.parametrize("seed", range(10))
def test_the_default_method_converges_for_contractions_with_a_wrong_derivative(seed):
    H, wrong = contraction(seed, 0.8)[0], contraction(seed + 1, 3.0)[1]
    x = qvi.solve_fixed_point(H, np.ones(12), derivative=wrong, max_it=500).x
    assert x == pytest.approx(H(x), abs=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_the_projection_is_non_expansive(seed):
    random = np.random.default_rng(seed)
    weights, center = random.uniform(0.1, 9, 5), random.normal(size=5)

    class Space:
        comm, norm = WORLD, staticmethod(lambda x: (x @ (weights * x)) ** 0.5)
        reported_norm = norm

    ball = Localized(
        Space, qvi.Ball(random.uniform(0.1, 5)), center, lambda a, b: a @ (weights * b)
    )
    for x, y in center + random.normal(size=(20, 2, 5)):
        assert ball.contains(ball.project(x))
        assert Space.norm(ball.project(x) - ball.project(y)) <= Space.norm(x - y) * (1 + 1e-14)


def test_the_rank_one_term_makes_newton_superlinear_outside_the_ball():
    H, G = contraction(0, 0.9)
    steps = {
        kind: qvi.solve_fixed_point(
            H, np.ones(12), derivative=G, method="newton", ball=qvi.Ball(2, derivative=kind)
        ).iterations
        for kind in ("exact", "scaled")
    }
    assert steps["exact"] <= 5 < steps["scaled"]


def test_backtracking_and_the_watchdog_rescue_newton():
    options = {"derivative": lambda x: lambda h: h - h / (1 + x**2), "raise_on_failure": False}
    results = {
        method: qvi.solve_fixed_point(
            lambda x: x - np.arctan(x), np.array([3.0]), method=method, **options
        )
        for method in ("newton", "armijo", "auto")
    }
    assert not results.pop("newton").converged
    assert all(r.converged and abs(r.x[0]) < 1e-9 for r in results.values())


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("H", "reason"),
    [(lambda x: x + 1, "singular"), (lambda x: np.where(x < 0.5, 1.0, np.nan), "not_finite")],
)
def test_failure_names_its_reason_and_keeps_the_last_good_iterate(H, reason):
    slope = float(reason == "singular")
    with pytest.raises(qvi.ConvergenceError, match=reason) as failure:
        qvi.solve_fixed_point(
            H, np.zeros(2), derivative=lambda x: lambda h: slope * h, method="newton"
        )
    result = failure.value.result
    assert (result.converged, result.reason, list(result.x)) == (False, reason, [0, 0])


def test_a_jump_is_not_taken_for_round_off():
    def H(x):
        return np.where(x < 1, 1 + 1e-5, 1 - 1e-5)

    result = qvi.solve_fixed_point(
        H, np.zeros(1), derivative=lambda x: lambda h: 0 * h, raise_on_failure=False
    )
    assert not result.converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qvi.Ball(0), "radius"),
        (lambda: qvi.Ball(np.nan), "radius"),
        (lambda: qvi.Newton(forcing=-0.1), "forcing"),
        (lambda: qvi.Globalized(accuracy=-1), "accuracy"),
        (lambda: qvi.MoreauYosida(rho=0), "rho"),
        (lambda: qvi.solve_fixed_point(lambda x: x[:1], np.ones(2), derivative=abs), "shape"),
        (lambda: qvi.solve_fixed_point(np.cos, np.array([np.nan]), derivative=abs), "NaN"),
        (
            lambda: qvi.solve_fixed_point(
                np.cos, np.ones(1), derivative=abs, method=qvi.Newton(forcing=lambda i: -1)
            ),
            "forcing",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_watchdog_leaves_a_cycle_of_newton_steps_at_once():
    """Newton's method for sign(x)·√|x| = 0 leaps between x and −x."""
    result = qvi.solve_fixed_point(
        lambda x: x - np.sign(x) * np.sqrt(np.abs(x)),
        np.array([4.0]),
        derivative=lambda x: lambda h: h - 0.5 * h / np.sqrt(np.abs(x)),
        atol=1e-6,
    )
    assert [record.step == "newton" for record in result.history[1:4]] == [True, True, False]


def relaxed(H):
    method = without_circles(Relaxation())
    return qvi.solve_fixed_point(
        H, np.array([0.1]), derivative=lambda x: lambda h: 0 * h, method=method, max_it=400
    )


@pytest.mark.parametrize("unit", [1, 1e9])
def test_relaxation_stops_circling_round_a_jump(unit):
    with pytest.raises(qvi.ConvergenceError, match="go in circles") as caught:
        relaxed(lambda x: np.where(x < 0.5 * unit, unit, 0.0))
    assert caught.value.result.iterations < 100


def test_relaxation_follows_a_long_path_without_gain():
    result = relaxed(lambda x: np.minimum(x + 1, 150))
    assert result.iterations >= 150 and result.x == pytest.approx(150)
