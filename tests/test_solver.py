"""The calls that studies are built on, and the PETSc options that users bring."""

from dataclasses import replace

import numpy as np
import peer
import pytest
from catalogue import KINDS, Sheet
from petsc4py import PETSc
from support import WORLD, gathered, owned, square

import dolfinx_qvi as qvi


@pytest.mark.parallel
def test_a_method_and_a_limit_for_one_solve():
    with qvi.Solver(KINDS["upper_of_state"](), rtol=1e-9, raise_on_failure=False) as solver:
        first = solver.solve(method="fixed_point", max_it=2)
        assert [record.step for record in first.history] == ["start", *["fixed_point"] * 2]
        second = solver.solve()
        assert second.converged and second.history[-1].step == "newton" and solver.rtol == 1e-9
        with pytest.raises(ValueError, match="Solver of its own"):
            solver.solve(method=qvi.MoreauYosida(rho=1e-4))


@pytest.mark.parallel
def test_a_users_own_newton_method_on_the_fixed_point_map():
    problem = KINDS["upper_of_state"]()
    with qvi.Solver(problem) as solver:
        with solver.fixed_point_map() as H:
            x = owned(problem.u).copy()
            for _ in range(6):
                point = H.evaluate(x, 1e-6)
                x = x + H.linearize(point).solve(point.image - x, 1e-8)
        assert not problem.u.x.array.any() and not problem.state.T.x.array.any()
        assert x == pytest.approx(owned(solver.solve().u), abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("prolongators", "error"),
    [([], TypeError), ({"v": []}, ValueError), ({"u": [np.eye(3)]}, ValueError)],
)
def test_bad_prolongators(prolongators, error):
    with pytest.raises(error, match="prolongators"):
        qvi.Solver(Sheet(square(4)).problem(), prolongators=prolongators)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "asm"},
        {"pc_type": "asm", "pc_asm_overlap": 2, "sub_pc_type": "lu"},
        {"pc_type": "gasm"},
        {"pc_type": "sor", "pc_sor_local_forward": None},
        {"pc_type": "bjacobi"},
        {"pc_type": "gamg", "mg_levels_ksp_type": "gmres"},
    ],
    ids=str,
)
@pytest.mark.parametrize("part", ["obstacle", "state"])
def test_a_preconditioner_of_the_users_choice_serves_the_first_rung(part, options):
    problem = KINDS["upper_of_state"](n=48)
    options = {f"{part}_{name}": value for name, value in options.items()}
    with qvi.Solver(problem, method="newton", petsc_options=options) as solver:
        steps = {record.step for record in solver.solve().history}
        assert solver.ksp(part).getPC().getType() == options[f"{part}_pc_type"]
    assert steps == {"start", "newton"} and peer.defect(problem) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["auto", "multigrid"])
@pytest.mark.parametrize("split", ["additive", "multiplicative", "schur"])
def test_a_field_split_of_a_mixed_state(split, linear_solver):
    expected = gathered(qvi.solve(KINDS["mixed_state"]()).u)
    options = {"state_pc_type": "fieldsplit", "state_pc_fieldsplit_type": split}
    problem = KINDS["mixed_state"]()
    with qvi.Solver(problem, linear_solver=linear_solver, petsc_options=options) as solver:
        assert gathered(solver.solve().u) == pytest.approx(expected, abs=1e-9)
        assert solver.ksp("state").getPC().getType() == "fieldsplit"


@pytest.mark.parametrize(
    ("backend", "name", "value"),
    [
        ("snes", "obstacle_vi_snes_mf", None),
        ("snes", "obstacle_vi_pc_type", "fieldsplit"),
        ("snes", "obstacle_vi_snes_linesearch_type", "nonsense"),
        ("auto", "obstacle_pc_type", "fieldsplit"),
        ("auto", "state_pc_type", "shell"),
        ("auto", "state_pc_type", "bddc"),
        ("auto", "newton_ksp_type", "nonsense"),
    ],
)
def test_an_option_that_cannot_work_is_named(backend, name, value):
    problem, before = KINDS["upper_of_state"](), PETSc.Options().getAll()
    with pytest.raises(ValueError, match=name):
        qvi.solve(problem, obstacle_solver=backend, petsc_options={name: value})
    assert not problem.u.x.array.any() and PETSc.Options().getAll() == before


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "lean"), [(12, False), (48, False), (72, True)])
def test_options_that_only_watch_change_nothing_and_show_the_nest(n, lean, folder, monkeypatch):
    if lean:
        monkeypatch.setattr("dolfinx_qvi._linear.blocks._LARGE", 0)
    names = (
        "newton_ksp_view",
        "newton_ksp_monitor",
        "obstacle_ksp_converged_reason",
        "state_ksp_view",
    )
    mesh = square(n)
    plain, watched = (
        qvi.solve(qvi.cases.thermoforming(mesh), petsc_options=options)
        for options in ({}, {name: f":{folder / name}" for name in names})
    )
    rounding = 1e-13 * (WORLD.size > 2)  # Three ranks add their messages in any order.
    assert np.allclose(plain.u.x.array, watched.u.x.array, rtol=0, atol=rounding)
    assert replace(plain.work, seconds={}) == replace(watched.work, seconds={})
    WORLD.Barrier()
    view = (folder / names[0]).read_text()
    assert "type: nest" in view and ("nested fields du, xi, mu" in view) == (n > 12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"newton_pc_type": "fieldsplit"},
        {"newton_fieldsplit_mu_ksp_type": "preonly"},
        {"newton_ksp_type": "fgmres"},
        {"newton_ksp_pc_side": "right"},
    ],
)
def test_petscs_options_configure_the_newton_system(options):
    mesh = square(48)
    plain, chosen = (
        qvi.solve(qvi.cases.thermoforming(mesh), petsc_options=own) for own in ({}, options)
    )
    assert np.allclose(plain.u.x.array, chosen.u.x.array, rtol=0, atol=1e-9)
    assert 0 < chosen.work.krylov_iterations < 2 * plain.work.krylov_iterations
