"""Mesh files as people save them."""

from pathlib import Path

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from catalogue import Sheet
from files import DATA, written
from support import WORLD, assemble, integral, unit

import dolfinx_qvi as qvi

TAGGED = ["ascii_41", "ascii_22", "binary_41", "binary_22", "everything_41"]


def answer(path):
    return integral(qvi.solve(qvi.cases.thermoforming(qvi.read_mesh(path).mesh)).u)


def measures(tagged, cell_tag, facet_tag):
    one = dolfinx.fem.Constant(tagged.mesh, 1.0)
    volume = assemble(one * ufl.dx(cell_tag, subdomain_data=tagged.cell_tags))
    return volume, assemble(one * ufl.ds(facet_tag, subdomain_data=tagged.facet_tags))


@pytest.fixture(scope="module")
def clean():
    return answer(DATA / "ascii_41.msh")


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("name", [*TAGGED, "no_groups_41", "no_groups_22"])
def test_gmsh_formats(name, clean):
    assert answer(DATA / f"{name}.msh") == pytest.approx(clean, abs=1e-10)
    tagged = qvi.read_mesh(DATA / f"{name}.msh")
    assert tagged.mesh.geometry.dim == 2
    if name in TAGGED:
        assert measures(
            tagged, tagged.tag_names["strip"], tagged.tag_names["left edge"]
        ) == pytest.approx((0.25, 1))
    else:
        assert (tagged.cell_tags, tagged.facet_tags, tagged.tag_names) == (None, None, {})


def test_straight_cells_of_second_order():
    assert measures(qvi.read_mesh(DATA / "second_order.msh"), 1, 7) == pytest.approx((0.25, 1))


@pytest.mark.parametrize("name", ["ascii_41", "ascii_22"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_from_windows(name, encoding, clean, folder):
    text = (DATA / f"{name}.msh").read_text().replace("\n", "\r\n").encode(encoding)
    path = written(folder / "my meshes" / "A MESH.MSH", lambda path: path.write_bytes(text))
    assert answer(path) == pytest.approx(clean, abs=1e-10)


@pytest.mark.parametrize("storage", ["HDF", "XML"])
def test_xdmf_from_meshio_with_lines_points_and_unused_nodes(storage, clean, folder):
    source = meshio.read(DATA / "ascii_22.msh")
    points = np.vstack([source.points, [9, 9, 9]]) + np.array([0, 0, 0.5])
    cells = [("vertex", np.array([[0]])), *source.cells]
    groups = {"gmsh:physical": [np.array([5]), *source.cell_data["gmsh:physical"]]}
    mesh = meshio.Mesh(points, cells, cell_data=groups)
    path = written(
        folder / "a b" / "M.XDMF", lambda path: mesh.write(path, "xdmf", data_format=storage)
    )
    assert answer(path) == pytest.approx(clean, abs=1e-10)
    assert measures(qvi.read_mesh(path), 1, 7) == pytest.approx((0.25, 1))


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_xdmf_from_dolfinx(cell, folder):
    s = Sheet(unit(cell, 4))
    dimension = s.mesh.topology.dim
    with dolfinx.io.XDMFFile(WORLD, folder / "m.xdmf", "w") as file:
        file.write_mesh(s.mesh)
        for d, where in ((dimension, lambda x: x[0] < 0.3), (dimension - 1, lambda x: x[0] > 0.9)):
            tags = s.tags(d, where)
            tags.name = f"of dimension {d}"
            s.mesh.topology.create_connectivity(d, dimension)
            file.write_meshtags(tags, s.mesh.geometry)
    assert answer(folder / "m.xdmf") == pytest.approx(
        integral(qvi.solve(qvi.cases.thermoforming(s.mesh)).u)
    )
    assert measures(qvi.read_mesh(folder / "m.xdmf"), 1, 1) == pytest.approx((0.25, 1))


@pytest.mark.parametrize("name", TAGGED)
def test_truncation_anywhere_is_refused(name, folder):
    data = (DATA / f"{name}.msh").read_bytes()
    for end in np.linspace(0, data.rindex(b"$EndElements"), 25).astype(int):
        path = written(folder / f"{end}.msh", lambda path, end=end: path.write_bytes(data[:end]))
        with pytest.raises(ValueError, match=r"empty|truncated"):
            qvi.read_mesh(path)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", TAGGED)
def test_random_damage_never_crashes_the_reader(name, tmp_path):
    data, random, refused = (DATA / f"{name}.msh").read_bytes(), np.random.default_rng(0), 0
    for where in random.integers(len(data), size=60):
        (tmp_path / "m.msh").write_bytes(data[:where] + data[where + random.integers(1, 40) :])
        try:
            qvi.read_mesh(tmp_path / "m.msh")
        except ValueError as error:
            refused += "cannot read the mesh file" in str(error)
    assert refused > 45


SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("m.msh", lambda path: None, "does not exist"),
        ("m.stl", lambda path: path.write_text("solid"), "unsupported format"),
        ("m.msh", lambda path: path.write_text("Point(1) = {0, 0, 0};"), "no Gmsh mesh"),
        (
            "m.msh",
            lambda path: path.write_text("$MeshFormat\n4 0 8\n$EndMeshFormat\n"),
            "format 4:",
        ),
        (
            "m.msh",
            lambda path: path.write_text(
                "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n1\n1 0 0 0,5\n$EndNodes\n"
                "$Elements\n0\n$EndElements\n"
            ),
            "other than numbers",
        ),
        ("m.msh", lambda path: path.symlink_to(DATA / "only_curves.msh"), "only curves"),
        ("m.xdmf", lambda path: path.write_text("<Xdmf><Domain>"), "truncated"),
        (
            "m.xdmf",
            lambda path: meshio.Mesh(SQUARE, {"triangle": [[0, 1, 4]]}).write(path),
            "degenerate",
        ),
        (
            "m.xdmf",
            lambda path: meshio.Mesh(SQUARE, {"triangle": [[0, 1, 5]]}).write(path),
            "does not exist",
        ),
    ],
)
def test_unusable_files(name, write, message, folder):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        qvi.read_mesh(written(folder / name, write))


@pytest.mark.parallel
def test_a_truncated_or_missing_data_file(folder):
    path = written(folder / "m.xdmf", meshio.Mesh(SQUARE, {"quad": [[0, 1, 2, 3]]}).write)
    written(folder / "m.h5", lambda heavy: heavy.write_bytes(heavy.read_bytes()[:900]))
    with pytest.raises(ValueError, match="truncated"):
        qvi.read_mesh(path)
    written(folder / "m.h5", Path.unlink)
    with pytest.raises(ValueError, match="missing"):
        qvi.read_mesh(path)
