"""Bodies that touch without sharing their nodes get a warning, and no others do."""

from mpi4py import MPI

import numpy as np
import pytest
from files import SQUARE, msh, piece, read, size, vtu, written
from support import unit

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.versions import cell_points

CODES = {"interval": 3, "triangle": 5, "quadrilateral": 8, "tetrahedron": 10, "hexahedron": 11}
serial = pytest.mark.serial


def bodies(cell, counts=(2, 2), gap=0.0, move=lambda x: x):
    """Two unit boxes, of which the second begins at x = 1 + gap."""
    left, right = (unit(cell, n, MPI.COMM_SELF).geometry for n in counts)
    points = np.vstack([left.x, right.x + np.array([1 + gap, 0, 0])])
    cells = np.vstack([cell_points(left), len(left.x) + cell_points(right)])
    return vtu(piece(move(points), cells, [CODES[cell]] * len(cells)))


@pytest.mark.parallel
def test_the_warning_gives_the_place_and_the_remedy(folder):
    path = written(folder / "m.vtu", bodies("triangle", (3, 3)))
    with pytest.warns(UserWarning, match=r"m\.vtu.*seam, such as at \(1, 0\.5\).*merge"):
        tagged = qvi.read_mesh(path)
    assert size(tagged, "ds") == pytest.approx(8)


@serial
@pytest.mark.parametrize("cell", CODES)
@pytest.mark.parametrize("counts", [(2, 2), (1, 4), (3, 2)])
def test_seams_and_gaps(cell, counts, tmp_path):
    for gap, notice in (0, "seam"), (1e-6, "seam"), (-1e-6, "seam"), (1e-4, None):
        read(written(tmp_path / "m.vtu", bodies(cell, counts, gap)), notice)


@serial
@pytest.mark.parametrize(
    "move",
    [
        lambda x: 1e-9 * x,
        lambda x: x + np.array([1e6, 1e6, 0]),
        lambda x: x * [1, 1e-7, 1],
        lambda x: x @ np.linalg.qr(np.arange(9).reshape(3, 3) ** 2)[0],
    ],
    ids=["small", "far", "thin", "oblique"],
)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_neither_the_size_nor_the_place_matters(cell, move, tmp_path):
    for gap, notice in (0, "seam"), (0.02, None):
        read(written(tmp_path / "m.vtu", bodies(cell, (2, 3), gap, move)), notice)


@serial
@pytest.mark.parametrize("counts", [(2, 4), (5, 3)])
def test_a_curved_seam_whose_nodes_do_not_match(counts, tmp_path):
    text = bodies("triangle", counts, move=lambda x: x + np.outer(x[:, 1] ** 2, [0.5, 0, 0]))
    read(written(tmp_path / "m.vtu", text), "seam")


@serial
def test_a_thin_shell_of_warped_cells_has_no_seam(tmp_path):
    shell = unit("hexahedron", 3, MPI.COMM_SELF).geometry
    x, y, z = shell.x.T
    for thickness in 1e-2, 1e-3, 1e-6:
        points = np.column_stack([x + y**2 / 3, y, thickness * z + np.sin(3 * x * y)])
        read(written(tmp_path / "m.vtu", vtu(piece(points, cell_points(shell), [11] * 27))))


@serial
def test_a_hanging_node_is_a_seam_but_a_common_corner_is_none(tmp_path):
    hanging = [(2, 1, [0, 1, 2]), (2, 1, [0, 4, 3]), (2, 1, [4, 2, 3])]
    read(written(tmp_path / "m.msh", msh([*SQUARE, [0.5, 0.5]], hanging)), "seam")
    corner = msh([*SQUARE, *np.add(SQUARE, 1)], [(3, 1, range(4)), (3, 1, range(4, 8))])
    read(written(tmp_path / "m.msh", corner))
