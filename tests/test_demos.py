"""Each demo against a number, and the code in the manual.

The mould, the cube and the tray have no published value. Theirs only guard against change.
"""

import re
import runpy
from contextlib import suppress

import numpy as np
import oracle
import peer
import pytest
import rules
import ufl
from sheets import at_nodes
from support import ROOT, WORLD, assemble, gathered, h1, integral, owned, run, square

import dolfinx_qvi as qvi
from dolfinx_qvi._mesh.refinement import Refinement


def demo(name):
    return runpy.run_path(ROOT / "demos" / f"{name}.py")


@pytest.mark.parallel
def test_thermoforming():
    d = demo("thermoforming")
    assert integral(d["result"].u) == pytest.approx(0.407042836, abs=1e-8) and d["gamma"] < 1


@pytest.mark.slow
@pytest.mark.serial
def test_adaptive_thermoforming():
    d = demo("adaptive_thermoforming")
    u = d["result"].u
    step = Refinement(u.function_space.mesh)
    finer = d["make_problem"](step.mesh)
    step.carry(u, finer.u)
    before = finer.u.copy()
    assert d["TOLERANCE"] / 4 < h1(qvi.solve(finer, atol=1e-5).u - before) < d["TOLERANCE"]


def test_known_solution():
    assert max(demo("known_solution")["errors"].values()) < 1e-6


def test_multiple_solutions():
    d = demo("multiple_solutions")
    assert d["heights"] == pytest.approx([0, 3.75, 10], abs=1e-3) and d["local"].in_ball


def test_semilinear():
    assert integral(demo("semilinear")["result"].u) == pytest.approx(-0.129181924, abs=1e-8)


@pytest.mark.slow
def test_ball_obstacle():
    d = demo("ball_obstacle")
    assert d["l2_rate"] > 1.8 and d["h1_rate"] == pytest.approx(1, abs=0.05)


def test_torsion():
    assert demo("torsion")["minimum"] == pytest.approx(-0.418087, abs=1e-6)


def test_impulse_control():
    assert demo("impulse_control")["least_cost"] == pytest.approx(3.846392, abs=1.2e-4)


@pytest.mark.slow
def test_thermoelastic_mould():
    d = demo("thermoelastic_mould")
    # The cavity jumps between cells, so the oracle gets its nodal values.
    d["problem"].upper = d["result"].upper
    oracle.assert_complementarity(d["problem"])
    assert integral(d["u"]) == pytest.approx(0.157996, abs=1e-6)


@pytest.mark.slow
def test_rising_pressure_ends_at_the_steady_state():
    times, volumes = np.transpose([*demo("rising_pressure")["volumes"].items()])
    assert (np.diff(volumes) > 0).all() and np.diff(times).max() > 10 * times[0]
    assert volumes[-1] == pytest.approx(0.406949662, abs=1e-4)


@pytest.mark.slow
def test_cube():
    u = demo("cube")["result"].u
    values = gathered(u).reshape(25, 25, 25)
    assert values == pytest.approx(values.transpose(1, 2, 0)[::-1], abs=1e-9)
    assert integral(u) == pytest.approx(0.290373, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
def test_tray():
    result = demo("tray")["form_tray"](1)
    assert 0.4 < gathered(result.u).max() < 0.5
    assert integral(result.u) == pytest.approx(0.651784, abs=1e-6)


@pytest.mark.parallel
def test_the_dish_reaches_into_both_pockets():
    d = demo("dish")
    assert d["mould"]([[5, 60, 132], [5, 60, 60]]) == pytest.approx([40, 23, 30], abs=0.1)
    problem = d["make_problem"](d["mesh"])
    u = gathered(qvi.solve(problem).u).reshape(25, 33)
    assert u[12, 12] == pytest.approx(17, abs=0.6) and 5 < u[12, 26] < 10.5 and u[2, 2] < 0.5


@pytest.mark.parallel
def test_hertz():
    d = demo("hertz")
    assert d["peak"] == pytest.approx(d["hertz"], rel=0.01)


@pytest.mark.parallel
def test_the_hot_part_is_in_balance():
    problem = demo("hot_part")["make_problem"](square(32, "triangle"))
    result = qvi.solve(problem)
    oracle.assert_complementarity(problem)
    floor = ufl.conditional(ufl.FacetNormal(problem.mesh)[1] < -0.5, 1, 0)
    assert assemble(result.multiplier * floor * ufl.ds) == pytest.approx(0.03, rel=1e-8)


@pytest.mark.slow
def test_the_crack_runs_from_the_notch_at_griffiths_cost():
    """A crack of length 1 costs 1, and the row of broken cells 3/8 of its width over ℓ more."""
    d = demo("fracture")
    oracle.assert_complementarity(d["problem"])
    assert d["energies"][-1] == pytest.approx([0, 1 + 3 / 8 / d["N"] / d["WIDTH"]], abs=0.015)
    y = ufl.SpatialCoordinate(d["mesh"])[1]
    assert integral(d["damage"] * abs(y - 0.5)) < 0.05 * integral(d["damage"])


@pytest.mark.slow
@pytest.mark.parallel
def test_the_seal_stays_in_its_groove_and_stores_the_work_of_the_lid():
    d = demo("seal")
    problem, (groove, lid), stored = d["problem"], d["result"].contacts, []
    assert groove.force == pytest.approx(-lid.force, abs=1e-9) and groove.area > lid.area > 1
    u = problem.u.sub(0).collapse()
    x, y = (u.function_space.tabulate_dof_coordinates()[:, :2] + u.x.array.reshape(-1, 2)).T
    wall = np.interp(
        y, [0, 1.996, 2.204, 2.4, 2.56, 2.664], [2.46, 2.109, 2.109, 2.18, 2.314, 2.495]
    )
    assert (y > -1e-9).all() and -1e-6 < min(
        problem.mesh.comm.allgather((wall - abs(x))[y < 2.66].min())
    ) < 1e-6
    for travel in 1e-4, -2e-4:
        d["travel"].value += travel
        qvi.solve(problem)
        stored.append(assemble(d["energy"] * ufl.dx(degree=4)))
    assert (stored[0] - stored[1]) / 2e-4 == pytest.approx(d["forces"][-1], rel=1e-4)


@pytest.mark.slow
def test_the_phases_lose_energy_and_a_straight_interface_has_the_right_one():
    d = demo("phases")
    problem = qvi.Problem(d["F"], d["u"], constraints=[qvi.Simplex(d["u"])])
    problem.rules = [rules.simplex(lambda x, T: 1.0)]
    qvi.solve(problem)  # The history has followed the last step.
    assert (np.diff(d["energies"]) < 0).all() and peer.defect(problem) < 1e-9
    d["u"].interpolate(lambda x: np.eye(4)[:, (x[0] > 0.505).astype(int)])
    for _ in range(20):
        d["before"].x.array[:] = d["u"].x.array
        qvi.solve(problem)
    assert assemble(d["energy"]) == pytest.approx(np.pi * d["WIDTH"] / 4, rel=0.03)


def test_switching():
    d = demo("switching")
    oracle.assert_complementarity(d["problem"])
    assert d["result"].iterations <= 25


@pytest.mark.slow
def test_mould_compensation():
    errors = demo("mould_compensation")["compensate"](32)
    assert errors[-1] < errors[0] / 100 and len(errors) < 15


@pytest.mark.slow
@pytest.mark.serial
def test_fold():
    points = demo("fold")["points"]
    (turn,) = [i for i, point in enumerate(points) if point.fold]
    assert points[turn].parameter == pytest.approx(1, abs=1e-4) and points[-1].parameter > 1.8
    for i, point in enumerate(points):
        a, is_before = point.parameter, i < turn
        amplitude = 10 if is_before else 10 * a / (2 * a - 1) ** 2
        assert (gathered(point.u).max(), point.stable) == (
            pytest.approx(amplitude, abs=0.01),
            is_before,
        )


@pytest.mark.slow
def test_cattaneo():
    d = demo("cattaneo")
    assert d["stuck"] == pytest.approx(d["cattaneo"], abs=0.04)
    shears = d["shears"] - d["shears"][0]
    assert shears[4] - shears[4:13:2] == pytest.approx(2 * shears[:5], abs=0.01 * shears[4])
    assert shears[20] == pytest.approx(shears[4], rel=1e-3) and shears[8] < -0.05 * shears[4]


@pytest.mark.slow
def test_brake_pad():
    d = demo("brake_pad")
    problem = d["make_problem"](Refinement(d["coarse_mesh"]()).mesh)
    result = qvi.solve(problem)
    floor = rules.short_of(lambda x, T: 0, np.array([0, -1]), lambda x: x[1] < 1e-9)
    fading = lambda x, T: d["COLD_FRICTION"] / (1 + T**2 / 4)  # noqa: E731
    problem.rules = [rules.with_friction(floor, fading, lambda x: np.array([1, 0]))]
    assert peer.defect(problem) < 1e-8 and result.contacts[0].area < 0.5
    power = 2000 * result.contacts[0].force[0]
    assert -result.reaction(problem.state.bcs[0]) == pytest.approx(power, rel=0.02)


@pytest.mark.slow
@pytest.mark.parallel
def test_the_hot_mould_holds_the_sheet_back_and_each_step_takes_a_few_newton_steps():
    d, depths = demo("hot_mould"), []
    for expansion in 0.0, 0.1:
        sheet = d["make_problem"](d["square"](12), expansion)
        results = list(qvi.evolve(sheet, sheet.pressure, d["PRESSURE"], step=2.0))
        depths.append(-gathered(sheet.u).min())
    (flat, (x, y, z)), T = (own.T for own in at_nodes(sheet)), sheet.state.T
    X = T.function_space.tabulate_dof_coordinates()[: len(owned(T)), :2].round(8)
    known = dict(WORLD.allreduce([*zip(map(tuple, X), owned(T), strict=True)]))
    heat = np.array([known[tuple(point)] for point in flat[:2].T.round(8)])
    gaps = (
        z
        + 0.5
        - np.maximum(abs(x - 0.5), abs(y - 0.5))
        - 0.1 * heat * np.sin(np.pi * flat[:2]).prod(0)
    )
    assert gaps.min() > -1e-9 and (gaps < 1e-9).mean() > 0.5 and depths[1] < depths[0] - 0.02
    assert max(result.iterations for result in results) <= 6


@pytest.mark.slow
@pytest.mark.serial
def test_the_papers_tables_and_figures(tmp_path):
    pytest.importorskip("matplotlib")
    run(ROOT / "demos/paper", "--quick", "--out", tmp_path)
    assert re.search(r"\| 25 \| [23] \([23]\)", (tmp_path / "test3.md").read_text())
    assert len(list(tmp_path.glob("*.md"))) == 4 and len(list(tmp_path.glob("*.png"))) >= 8


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code(page, folder, monkeypatch):
    """A page's blocks run in order. Each page must end up with a converged ``result``."""
    monkeypatch.chdir(folder)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        with suppress(qvi.plot.PlotError):
            exec(block, names)
    assert names["result"].converged


@pytest.mark.serial
def test_the_manual_names_the_whole_interface_and_its_links_hold():
    interface = (ROOT / "docs/interface.md").read_text()
    for module in (qvi, qvi.cases, qvi.guarantees, qvi.plot):
        assert [name for name in module.__all__ if name not in interface] == []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
    gallery = {page.stem for page in ROOT.glob("docs/gallery/*.md")}
    assert gallery == {script.stem for script in ROOT.glob("demos/*.py")}
