"""Bad input and failure. Under MPI, a rank that missed the error would fail or hang here."""

import numpy as np
import pytest
import ufl
from catalogue import Sheet
from dolfinx import fem
from petsc4py import PETSc
from support import WORLD, function, integral, run, square

import dolfinx_qvi as qvi
from dolfinx_qvi.cases import thermoforming


def corner(value, elsewhere=1.0):
    """Data that are bad at one node, and so on one rank."""
    return lambda x: np.where(np.hypot(x[0] - 0.125, x[1] - 0.125) < 1e-9, value, elsewhere)


def model(**changes):
    data = {"force": 9.0, "mould": 0.3, "expansion": 0.1, "heating": lambda s: ufl.exp(-s)}
    return qvi.Thermoforming(square(8), **data | changes)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["force", "mould", "expansion", "cooling", "gap_offset"])
@pytest.mark.parametrize("value", [np.nan, corner(np.nan)])
def test_nan_in_the_data(name, value):
    with pytest.raises(ValueError, match=f"{name}.*NaN"):
        qvi.solve(model(**{name: value}))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"cooling": 0}, ValueError, "cooling must be positive"),
        ({"cooling": corner(-1)}, ValueError, "cooling must be positive"),
        ({"mould": -1.0}, qvi.InfeasibleError, "below the Dirichlet"),
        ({"force": np.inf}, ValueError, "infinite"),
        ({"force": "25"}, TypeError, "force must be"),
        ({"heating": np.exp}, TypeError, "UFL"),
        ({"mould": lambda x: x}, ValueError, "one real number"),
    ],
)
def test_bad_model(changes, error, message):
    with pytest.raises(error, match=message):
        qvi.solve(model(**changes))


def in_space(s, element):
    u = fem.Function(fem.functionspace(s.mesh, element))
    return qvi.Problem(ufl.inner(u, ufl.TestFunction(u.function_space)) * ufl.dx, u, upper=1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda s: s.problem(lower=function(s.V, corner(2, -1)), upper=1),
            qvi.InfeasibleError,
            "above the upper bound at 1 nodes, such as .0.125",
        ),
        (lambda s: s.problem(lower=0.1), qvi.InfeasibleError, "above the Dirichlet"),
        (lambda s: s.problem(upper=Sheet(square(8)).u), ValueError, "another mesh"),
        (lambda s: s.problem(upper=s.x), ValueError, "scalar"),
        (lambda s: s.problem(upper=lambda x: x[0]), TypeError, "interpolate"),
        (lambda s: s.problem(upper=ufl.sqrt(s.x[0] - 0.5)), ValueError, "NaN"),
        (lambda s: s.problem(ufl.derivative(s.F, s.u)), ValueError, "rank 2"),
        (lambda s: s.problem(s.u * ufl.dx), ValueError, "rank 0"),
        (lambda s: s.problem(bcs=qvi.clamped(Sheet(square(8)).V)), ValueError, "function space"),
        (lambda s: in_space(s, ("Lagrange", 3)), ValueError, "overshoot"),
        (lambda s: in_space(s, ("DG", 1)), ValueError, "discontinuous"),
        (lambda s: s.heat(("Lagrange", 3), upper=1), ValueError, "degree 1 or 2"),
    ],
)
def test_bad_problem(make, error, message):
    with pytest.raises(error, match=message):
        qvi.solve(make(Sheet(square(8))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bfgs"}, "choose from 'auto'"),
        ({"obstacle_solver": "x"}, "obstacle_solver"),
        ({"linear_solver": "x"}, "linear_solver"),
        ({"rtol": -1}, "rtol"),
        ({"max_it": -1}, "max_it"),
        ({"petsc_options": {"state_ksp_type": "nonsense"}}, "nonsense"),
        (
            {"obstacle_solver": "snes", "petsc_options": {"obstacle_vi_snes_type": "newtonls"}},
            "ignore the bounds",
        ),
    ],
)
def test_bad_option_leaves_the_problem_as_it_was(options, message):
    problem = model()
    problem.u.x.array[:] = 0.125
    with pytest.raises(ValueError, match=message):
        qvi.solve(problem, **options)
    assert (problem.u.x.array == 0.125).all() and not problem.T.x.array.any()


@pytest.mark.parallel
def test_running_out_of_iterations():
    problem = thermoforming(square(16))
    with pytest.raises(qvi.ConvergenceError, match=r"last residual is .* Raise max_it") as failure:
        qvi.solve(problem, method="fixed_point", max_it=2)
    result = failure.value.result
    assert (result.converged, result.reason, result.iterations) == (False, "max_it", 2)
    assert not qvi.solve(problem, max_it=0, raise_on_failure=False).converged


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("part", ["obstacle", "state", "newton"])
def test_an_inner_solvers_failure(part):
    options = {f"{part}_ksp_max_it": 1, f"{part}_ksp_rtol": 1e-14}
    with pytest.raises(qvi.ConvergenceError, match=f"qvi_{part}_.*DIVERGED"):
        qvi.solve(thermoforming(square(48)), method="newton", petsc_options=options)


@pytest.mark.parametrize(
    "options",
    [
        {"obstacle_ksp_type": "preonly", "obstacle_pc_type": "jacobi"},
        {"obstacle_ksp_rtol": 0.9},
        {"state_ksp_atol": 1e10},
        {"obstacle_vi_snes_atol": 1e10},
        {"obstacle_vi_snes_type": "vinewtonssls"},
        {"obstacle_pc_type": "gamg", "state_pc_type": "bjacobi"},
    ],
    ids=str,
)
def test_no_option_makes_a_wrong_answer_pass(options):
    backend = "snes" if "vi_" in str(options) else "auto"
    result = qvi.solve(
        thermoforming(square(25)),
        obstacle_solver=backend,
        linear_solver="multigrid",
        petsc_options=options,
        raise_on_failure=False,
    )
    assert not result.converged or integral(result.u) == pytest.approx(0.406435032, abs=1e-8)


def test_options_stay_with_their_solver():
    before = PETSc.Options().getAll()
    first = qvi.Solver(thermoforming(square(48)), petsc_options={"state_ksp_type": "gmres"})
    second = qvi.Solver(thermoforming(square(48)))
    with first, second:
        first.solve()
        second.solve()
        held = first.ksp("state")
        assert second.ksp("state").getType() == "cg"
    assert held.getType() == "gmres"
    assert PETSc.Options().getAll() == before
    with pytest.raises(ValueError, match="closed"):
        first.solve()


def test_the_command_line_overrides_the_dict():
    database = PETSc.Options()
    database["mine_state_ksp_type"] = "bcgs"
    options = {"petsc_options": {"state_ksp_type": "gmres"}, "petsc_options_prefix": "mine_"}
    with qvi.Solver(thermoforming(square(48)), **options) as solver:
        solver.solve()
        assert solver.ksp("state").getType() == "bcgs"
    del database["mine_state_ksp_type"]


@pytest.mark.parallel
def test_an_unread_option_warns():
    with pytest.warns(UserWarning, match="ksp_typo"):
        qvi.solve(model(), petsc_options={"ksp_typo": 1})


def test_a_tolerance_below_round_off_ends_soon_and_says_so():
    result = qvi.solve(thermoforming(square(48)), rtol=1e-30)
    assert (result.converged, result.reason) == (True, "round-off")
    assert result.iterations <= 8 and result.residual_norm < 1e-12


@pytest.mark.parallel
def test_a_monitor_that_fails_on_one_rank_fails_on_all():
    def monitor(record):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        qvi.solve(model(), monitor=monitor)


@pytest.mark.parallel
def test_the_monitor_prints_on_rank_0_only(capsys):
    result = qvi.solve(model(), monitor=True)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == (0 if WORLD.rank else result.iterations + 2)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(
    ("sabotage", "message"),
    [
        ("sys.modules['dolfinx'] = None", "cannot import DOLFINx"),
        ("import dolfinx; dolfinx.__version__ = '0.5.2'", "needs 0.10 or later"),
        (
            "import dolfinx; from petsc4py import PETSc; "
            "PETSc.Sys = type('Sys', (), {'getVersion': lambda: (3, 21, 6)})",
            "PETSc 3.21.6 is too old for dolfinx_qvi, which needs 3.22",
        ),
        ("import dolfinx; from petsc4py import PETSc; PETSc.ScalarType = complex", "real numbers"),
    ],
)
def test_an_unsuitable_installation(sabotage, message):
    code = f"import sys; from mpi4py import MPI; {sabotage}; import dolfinx_qvi"
    assert message in run("-c", code, status=1)


@pytest.mark.slow
@pytest.mark.serial
def test_a_missing_compiler(tmp_path):
    arguments = "-m", "dolfinx_qvi", "solve", "semilinear", "--out", tmp_path / "out"
    assert "C compiler 'no-cc'" in run(
        *arguments, status=2, CC="no-cc", XDG_CACHE_HOME=str(tmp_path)
    )
