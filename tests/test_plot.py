"""The plot helpers draw the result's own numbers."""

import bodies
import numpy as np
import pytest
import test_obstacles
from catalogue import KINDS
from support import WORLD, gathered, residuals, square, unit

import dolfinx_qvi as qvi

pytest.importorskip("matplotlib")


@pytest.mark.parallel
def test_a_slice_and_the_history(folder):
    result = qvi.solve(qvi.cases.thermoforming(square(10)))
    section = qvi.plot.cross_section(result, folder / "new/a.png", names={"u": "sheet"})
    history = qvi.plot.history(result)
    middle = gathered(result.u).reshape(11, 11)[5]
    assert (folder / "new/a.png").exists()
    if WORLD.rank:
        assert section is history is None
        return
    line = section.axes[0].lines[0]
    assert line.get_label() == "sheet" and line.get_ydata()[::80] == pytest.approx(middle)
    assert history.axes[0].lines[0].get_ydata() == pytest.approx(residuals(result))


@pytest.mark.slow
@pytest.mark.parametrize(
    "what",
    ["interval", "tetrahedron", "hexahedron", "partly_infinite", "vector_state", "mixed_state"],
)
def test_pictures_show_the_contact(what, folder):
    result = qvi.solve(KINDS[what]() if what in KINDS else qvi.cases.thermoforming(unit(what, 6)))
    assert_contact_is_shown(result, folder)


def assert_contact_is_shown(result, folder):
    from matplotlib.image import imread

    qvi.plot.contact_set(result, folder / "contact.png")
    orange = np.abs(imread(folder / "contact.png")[..., :3] - [0.85, 0.37, 0.01]).max(axis=2) < 0.1
    assert orange.any()
    try:
        qvi.plot.surfaces(result, folder / "surfaces.png")
    except qvi.plot.PlotError as error:
        pytest.skip(str(error))
    assert imread(folder / "surfaces.png").std() > 0.05


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: bodies.hot(square(8, "triangle"), 2),
        lambda: bodies.pressed(bodies.curved(unit("hexahedron", 3))),
        lambda: bodies.switching(square(8), degree=2),
        lambda: bodies.switching(unit("interval", 20)),
        lambda: qvi.cases.thermoforming(unit("tetrahedron", 3), degree=2),
    ],
)
def test_pictures_of_bodies_and_systems(make, folder):
    result = qvi.solve(make())
    section = qvi.plot.cross_section(result)
    assert WORLD.rank or section.axes[0].lines
    assert_contact_is_shown(result, folder)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_body_is_drawn_deformed_and_coloured_by_its_pressure():
    result = qvi.solve(bodies.pressed(square(6), 2))
    try:
        plotter = qvi.plot.surfaces(result, fields=["multiplier"])
    except qvi.plot.PlotError as error:
        pytest.skip(str(error))
    peak = gathered(result.multiplier).max()
    if plotter is not None:
        body = plotter.meshes[0]
        assert body.bounds[3] == pytest.approx(0.97) and body.n_points == 13**2
        assert body["values"].max() == peak
        plotter.close()


@pytest.mark.slow
@pytest.mark.parallel
def test_a_sheet_is_drawn_in_space_and_two_regimes_are_not():
    sheet = qvi.solve(
        test_obstacles.sheet(square(6), [9, 0, -9], qvi.Obstacle(lambda y: y[2] + 0.2))
    )
    regimes, extra = qvi.solve(bodies.switching(square(6), regimes=2)), {"twice": 2 * sheet.u[2]}
    try:
        plotters = [
            qvi.plot.surfaces(sheet, fields=["twice"], extra=extra),
            *(qvi.plot.surfaces(regimes, fields=["u"], body=body) for body in (None, True)),
        ]
    except qvi.plot.PlotError as error:
        pytest.skip(str(error))
    if WORLD.rank == 0:
        space, flat, warped = (plotter.meshes[0] for plotter in plotters)
        assert space.bounds[1] > 1.1 and space.bounds[4] == pytest.approx(-0.2)
        assert space["values"] == pytest.approx(2 * space.points[:, 2])
        assert flat.bounds[:4] == (0, 1, 0, 1) != warped.bounds[:4]
        for plotter in plotters:
            plotter.close()
