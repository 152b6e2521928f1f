"""How a mould is turned, and the warnings about a sheet that is badly placed over it."""

import re
import warnings

import dolfinx
import files
import numpy as np
import pytest
from solids import block, bored, circle, face, mould_of, rectangle, slab, wall
from support import WORLD, cube, from_arrays, integral, square

import dolfinx_qvi as qvi

BLOCK, ROUND = block(), block(circle(60))
Y_UP = BLOCK[..., [0, 2, 1]] * [1, 1, -1]
DOWN = {"press": "down"}
UNDER = [[-100, -60], [100, 60]]
SMALL_POCKET = block(pocket=rectangle(0.3, 0.3, 11 + 4.7j))
CHAMFERED = np.concatenate(
    [face(9, rectangle(57, 47)), wall(rectangle(60, 50), 5, rectangle(57, 47), 9)]
)
TRAY = np.concatenate([face(9, rectangle(60, 50), rectangle(59, 49)), face(0, rectangle(59, 49))])
BORE = circle(0.5, sides=7)
VENTS = {
    "faceted": [(BORE, 0), (BORE * np.exp(1j * np.pi / 7), 7), (BORE, 15)],
    "blind": [(BORE, 0), (BORE, 9)],
    "slanted": [(BORE, 0), (BORE + 9, 15)],
    "tapered": [(6 * BORE, 0), (BORE, 15)],
    "counterbored": [(10 * BORE, 0), (10 * BORE, 12), (BORE, 12), (BORE, 15)],
}
VENTED_POCKET = bored(*VENTS["faceted"], lip=circle(2))
HOLLOW = bored((rectangle(80, 45), 0), (rectangle(80, 45), 9), lip=rectangle(9, 9))


def formed(mould, box=None, n=1, **options):
    """The problem, and what it has warned of, which must be the same on all ranks."""
    corners = mould.extent[:, :2] if box is None else np.array(box, float)
    mesh = dolfinx.mesh.create_rectangle(WORLD, corners, (n, n))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        problem = qvi.forming(mesh, mould, **options)
    said = [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert WORLD.allgather(said) == [said] * WORLD.size
    return problem, said


@pytest.mark.serial
@pytest.mark.parametrize("up", ["x", "y", "z", "-x", "-y", "-z"])
def test_up_turns_the_mould_and_never_mirrors_it(up, tmp_path):
    def turned(point):
        """A tiny triangle shows where the point goes."""
        triangle = point + 1e-4 * np.array([[0, 0, 0], [1, 2, 3], [3, 1, 2]])
        return mould_of([triangle], tmp_path, up=up).extent.mean(axis=0).round()

    rotation = np.array([turned(point) for point in np.eye(3)]).T
    axis = np.eye(3)["xyz".index(up[-1])] * (-1 if "-" in up else 1)
    assert (rotation @ axis).tolist() == [0, 0, 1] and np.linalg.det(rotation) == pytest.approx(1)


@pytest.mark.serial
def test_bare_points_are_turned_before_they_are_joined(tmp_path):
    text = files.ply(files.POINTS[:, [0, 2, 1]] * [1, 1, -1], [])
    mould, x = qvi.read_mould(files.written(tmp_path / "a.ply", text), up="y"), [[0.4], [0.3]]
    assert mould(x) == pytest.approx(files.pyramid(np.array(x)))


FAULTS = {
    "default press": (BLOCK, {}, None, {}, "inside the solid.*press=down"),
    "round": (ROUND, {"outside": 0}, None, {}, "inside the solid"),
    "raised": (BLOCK + np.array([0, 0, 9]), {}, None, {}, "inside the solid"),
    "low start": (BLOCK, {}, None, DOWN | {"start": 30}, "inside the solid.*z = 40"),
    "from behind": (-BLOCK, {"surface": "bottom"}, None, DOWN, "inside the solid.*press=up"),
    "y up": (Y_UP, {}, None, DOWN, "flat face.*--up"),
    "upside down": (-block(holes=[circle(1)]), {}, None, DOWN, "flat face.*z = 0,"),
    "round upside down": (-ROUND, {"outside": 0}, None, DOWN, "flat face"),
    **{
        f"upside down, {name} vent": (-bored(*rings), {}, None, DOWN, "flat face.*z = 0,")
        for name, rings in VENTS.items()
    },
    "small vented pocket upside down": (-VENTED_POCKET, {}, None, DOWN, "flat face.*z = 0,"),
    "upside down, low outside": (-ROUND, {"outside": -40}, None, DOWN, "flat face.*z = 0,"),
    "upside down, high outside": (-ROUND, {"outside": 40}, UNDER, DOWN, "flat face.*z = 0,"),
    "beside the pocket": (BLOCK, {}, [[50, -50], [95, 50]], DOWN, "flat face"),
    "chamfered": (CHAMFERED, {}, None, DOWN, "flat face.*z = 9,"),
    "metres": (BLOCK, {}, np.divide(UNDER, 1000), DOWN, "sheet is in metres.* by 0.001 "),
    "inches": (BLOCK, {}, np.divide(UNDER, 25.4), DOWN, "sheet is in inches.* by 0.03937 "),
    "mould in metres": (BLOCK / 1000, {"outside": 0.04}, UNDER, DOWN, "units.* by 1000 "),
    "mould in inches": (BLOCK / 25.4, {"outside": 1.5}, UNDER, DOWN, "units.* by 25.4 "),
    "pillar": (
        block(holes=[circle(9, 12 + 5j)]),
        {"outside": 40},
        None,
        DOWN,
        r"\(12\b.*, 5\).*pillar",
    ),
}
SOUND = {
    "block": (BLOCK, {}, None, DOWN),
    "turned": (Y_UP, {"up": "y"}, None, DOWN),
    "from below": (-BLOCK, {"surface": "bottom"}, None, {"start": -40}),
    "round": (ROUND, {"outside": 40}, [[-150, -150], [150, 150]], DOWN),
    "open around": (ROUND, {"outside": -np.inf}, [[-150, -150], [150, 150]], DOWN),
    "small pocket": (SMALL_POCKET, {}, None, DOWN),
    **{f"{name} vent": (bored(*rings), {}, None, DOWN) for name, rings in VENTS.items()},
    "small vented pocket": (VENTED_POCKET, {}, None, DOWN),
    "small pocket, counterbored": (bored(*VENTS["counterbored"], lip=circle(2)), {}, None, DOWN),
    "hollow behind": (HOLLOW, {}, None, DOWN),
    "one cavity of many": (block(pocket=rectangle(4, 4)), {}, [[-6, -6], [6, 6]], DOWN),
    "pocket by the rim": (block(pocket=rectangle(1, 1, 97)), {}, None, DOWN),
    "steep cavity": (CHAMFERED, {}, None, {"start": 5}),
    "thin walls": (TRAY, {}, None, DOWN),
    "pyramid": (files.TRIANGLES, {}, None, {}),
    "plate": (face(1, rectangle(1, 1)), {}, None, {}),
    "boss": (slab(9, circle(20)), {"outside": 0}, UNDER, DOWN),
    "plug through the sheet": (slab(9, circle(20)), {"outside": 0}, UNDER, DOWN | {"start": 4}),
    "opening": (block(holes=[circle(9)]), {"outside": 0}, None, DOWN),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.parallel] * (n == "pillar")) for n in FAULTS]
)
def test_a_fault_gets_one_warning_with_its_remedy(name, folder):
    triangles, reading, box, options, message = FAULTS[name]
    _, said = formed(mould_of(triangles, folder, **reading), box, **options)
    assert len(said) == 1 and re.search(message, said[0]), said


@pytest.mark.serial
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_placement_is_silent(name, folder):
    triangles, reading, box, options = SOUND[name]
    assert formed(mould_of(triangles, folder, **reading), box, **options)[1] == []


@pytest.mark.parallel
def test_a_vent_does_not_hold_the_sheet_up(folder):
    volumes = []
    for holes in [], [circle(0.5)]:
        mould = mould_of(block(circle(60), holes=holes), folder, outside=40)
        problem, said = formed(mould, n=8, press="down", expansion=0.0, force=1.0)
        volumes.append(integral(qvi.solve(problem).u))
        assert not said and WORLD.allreduce(problem.u.x.array.max(initial=0), max) == pytest.approx(
            25
        )
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-9)


@pytest.mark.serial
def test_the_sheet_must_lie_in_the_plane(folder):
    mould = mould_of(BLOCK, folder)
    x = square(1).geometry.x[:, [0, 2, 1]]
    for mesh in cube(1), from_arrays("triangle", np.array([[0, 1, 2]]), x[:3].copy()):
        with pytest.raises(ValueError, match=r"x-y plane.* z from 0 to 1"):
            qvi.forming(mesh, mould)
