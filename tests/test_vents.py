"""Holes in moulds: vents are bridged, and other gaps are outside."""

import numpy as np
import pytest
from solids import block, circle, face, mould_of, rectangle, slab, wall

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]

PLATE = rectangle(60, 50)
ARC = np.exp(1j * np.linspace(0.3, 6, 40))
VENTS = {
    "round": [circle(0.5)],
    "wide": [circle(2.4, 7 - 3j)],
    "pinhole": [circle(0.002, 1 + 1j, 5)],
    "slot": [rectangle(40, 0.5)],
    "slot across": [rectangle(0.5, 40)],
    "oblique slot": [rectangle(40, 0.2) * np.exp(1.4j)],
    "bent slot": [np.concatenate([30 * ARC, 29 * ARC[::-1]])],
    "star": [circle(1, sides=10) * np.tile([1, 9], 5)],
    "many": [circle(0.5, 4.1 * i + 3.7j * k + 0.1j * i, 8) for i in range(-9, 9) for k in range(9)],
}


def slope(x):
    return 20 + 0.2 * x[0] - 0.1 * x[1]


def at(points):
    return np.array([np.real(points), np.imag(points)])


@pytest.mark.parametrize("make", [face, slab])
@pytest.mark.parametrize("name", VENTS)
def test_a_vent_continues_a_sloping_floor(name, make, tmp_path):
    inside = np.concatenate([face(0, vent) for vent in VENTS[name]])
    x = (np.array([[1, 1, 1], [8, 1, 1], [1, 98, 1]]) / [[3], [10], [100]] @ inside).T[:2]
    for outside in None, 99:
        mould = mould_of(make(slope, PLATE, *VENTS[name]), tmp_path, outside=outside)
        assert mould(x) == pytest.approx(slope(x), abs=1e-3)


def test_a_vent_seen_from_below_and_far_from_the_origin(tmp_path):
    solid = slab(slope, PLATE, circle(1)) + np.array([4000, -7000, 3])
    assert mould_of(solid, tmp_path, surface="bottom", outside=-9)([[4000], [-7000]]) == [3]


def test_the_facets_of_a_wall_are_no_rim(tmp_path):
    rim, waist = circle(1, sides=32), circle(1, sides=32) * np.exp(0.1j)
    solid = [
        face(0, PLATE, rim),
        face(9, PLATE, rim),
        wall(rim, 0, waist, 4),
        wall(waist, 4, rim, 9),
    ]
    x = np.random.default_rng(0).uniform(-0.6, 0.6, (2, 50))
    assert mould_of(np.concatenate(solid), tmp_path)(x) == pytest.approx(9)


def test_faces_need_share_their_corners_only_within_rounding(tmp_path):
    bars = [(60, 24, 26j), (60, 24, -26j), (29, 2, 31), (29, 2, -31 + 1e-5j)]
    plate = np.concatenate([face(slope, rectangle(*bar)) for bar in bars])
    assert mould_of(plate, tmp_path)([[0.5], [1]]) == pytest.approx(20)


@pytest.mark.parametrize(
    ("solids", "point"),
    [
        ([slab(9, PLATE, circle(15))], 14.5),
        ([slab(9, PLATE, np.array([-20, 20, 30j]))], 29j),
        ([slab(9, rectangle(30, 50, side)) for side in (-30.2, 30.2)], 0),
        ([slab(9, rectangle(30, 50, side) * np.exp(0.3j)) for side in (-30.2, 30.2)], 0),
        ([slab(9, rectangle(50, 4, 5j) * 1j**turn) for turn in range(4)], 0),
        ([slab(9, PLATE, circle(10)), slab(9, circle(9))], 9.5),
        ([slab(9, np.array([*PLATE, -60 + 1j, 1j, -1j, -60 - 1j]))], -5),
    ],
    ids=["opening", "its corner", "two bodies", "oblique bodies", "four bars", "insert", "notch"],
)
def test_other_gaps_are_outside(solids, point, tmp_path):
    assert mould_of(np.concatenate(solids), tmp_path, outside=-4)(at([point])) == [-4]
    with pytest.raises(ValueError, match="has no surface over"):
        mould_of(np.concatenate(solids), tmp_path)(at([point]))


def test_a_pillar_is_named_only_where_it_is_met(tmp_path):
    solid = block(circle(60), holes=[circle(10, 12 + 5j), circle(0.5, -20)])
    mould = mould_of(solid, tmp_path, outside=40)
    assert mould(at([-20, 59 + 59j])) == pytest.approx([15, 40])
    with pytest.warns(
        UserWarning, match=r"hole .* at \(12\b.*, 5\) .* z = 15. outside=40 .* pillar"
    ):
        assert mould(at([10])) == [40]


def test_holes_are_sought_only_for_a_bare_point(tmp_path):
    mould = mould_of(block(holes=[circle(1)]), tmp_path, outside=40)
    assert mould(at([5, 101])).tolist() == [15, 40] and "_holes" not in vars(mould)
