"""Moulds as PCL writes them, and STL files with any name."""

import struct

import files
import numpy as np
import pytest
from files import MOULDS, TRIANGLES, pyramid, written

import dolfinx_qvi as qvi
from dolfinx_qvi._files.formats.records import bounds

pytestmark = pytest.mark.serial

X = np.random.default_rng(0).random((2, 50))
NAN = [np.nan] * 3
PIXELS = [[0, 0, 1], NAN, [1, 0, 2], [0, 1, 1], NAN, [1, 1, 2]]  # They lie on z = 1 + x.
SEEN = [point for point in PIXELS if point is not NAN]
XYZ = "float x", "float y", "float z"
CORNERS = ["list uchar int vertex_indices"]
NO_FACES = "face", [], []
CAMERA = "camera", ["float view_px", "int viewportx"], [("fi", 0.5, 3)]


def pcl(ends, *elements):
    """Each element has a name, properties, and rows that begin with their layout for struct."""
    kind = {"": "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[ends]
    header, body = f"ply\nformat {kind} 1.0\ncomment PCL generated\nobj_info num_cols 3\n", b""
    for name, properties, rows in elements:
        header += f"element {name} {len(rows)}\n" + "".join(f"property {p}\n" for p in properties)
        for layout, *values in rows:
            body += struct.pack(ends + layout, *values) if ends else files.rows([values]).encode()
    return f"{header}end_header\n".encode() + body


def vertices(points):
    return "vertex", XYZ, [("3f", *point) for point in points]


def lists(rows):
    return [(f"B{len(row)}i", len(row), *row) for row in rows]


SCANS = {
    "camera": [vertices(SEEN), NO_FACES, CAMERA],
    "organised": [vertices(PIXELS), NO_FACES, CAMERA],
    "range grid": [
        vertices(SEEN),
        NO_FACES,
        ("range_grid", CORNERS, lists([[0], [], [1], [2], [], [3]])),
    ],
    "lists": [
        (
            "vertex",
            ["list uint float fpfh", *XYZ, "uchar red"],
            [(f"I{i + 3}fB", i, *[9] * i, *point, 10) for i, point in enumerate(SEEN)],
        ),
        NO_FACES,
        CAMERA,
    ],
    "organised mesh": [vertices(PIXELS), ("face", CORNERS, lists([[0, 2, 5], [0, 5, 3]]))],
    "faces first": [CAMERA, ("face", CORNERS, lists([[0, 1, 3, 2], [0, 1, 3]])), vertices(SEEN)],
}


@pytest.mark.parametrize("ends", ["", "<", ">"])
@pytest.mark.parametrize("kind", SCANS)
def test_what_pcl_writes(kind, ends, tmp_path):
    data = pcl(ends, *SCANS[kind])
    assert qvi.read_mould(written(tmp_path / "a.ply", data))(X) == pytest.approx(1 + X[0])
    with pytest.raises(ValueError, match="truncated"):
        qvi.read_mould(written(tmp_path / "a.ply", data[:-3]))


def test_padding_that_pcl_declares_but_does_not_write(tmp_path):
    padded = "vertex", [*XYZ, "list uint uchar _"], [("3fI", *point, 4) for point in SEEN]
    path = written(tmp_path / "a.ply", pcl("<", padded, NO_FACES, CAMERA))
    assert qvi.read_mould(path)(X) == pytest.approx(1 + X[0])


@pytest.mark.parametrize("spelling", [b"-nan", b"NaN", b"-nan(ind)"])
def test_each_compilers_nan(spelling, tmp_path):
    data = pcl("", *SCANS["organised"]).replace(b"nan", spelling)
    assert qvi.read_mould(written(tmp_path / "a.ply", data))(X) == pytest.approx(1 + X[0])


def test_points_of_nan_count_only_in_a_face(tmp_path):
    path = written(tmp_path / "a.obj", files.obj(PIXELS, [[0, 2, 5, 3]]))
    assert qvi.read_mould(path)(X) == pytest.approx(1 + X[0])
    with pytest.raises(ValueError, match="NaN"):
        qvi.read_mould(written(path, files.obj(PIXELS, [[0, 1, 5, 3]])))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("double y", "duoble y", "damaged line 'property duoble y'"),
        ("face 9", "face", "damaged line 'element face'"),
        ("double z", "double w", "no property z"),
        ("format", "fromat", "no line that begins with 'format'"),
        ("element face", "element tristrips", "valid, but unsupported"),
    ],
)
def test_a_fault_in_the_header_is_named(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        qvi.read_mould(written(tmp_path / "a.ply", MOULDS["ascii.ply"].replace(old, new)))


def test_many_records_of_random_lengths():
    lengths = np.random.default_rng(0).integers(1, 9, 200_000)
    words = lengths.repeat(lengths)
    found = bounds(lambda at: at + words[at], len(lengths), 0, len(words))
    assert (found == np.cumsum([0, *lengths])).all()


@pytest.mark.parametrize(
    "name",
    [
        *(b"", b" loop", b" endloop", b" vertex 1 2 3", b" endsolid", b" facet normal 0 0 1"),
        *(" Größe 型".encode(), b" Gr\xf6\xdfe\x85", b" part" + bytes(60), b" " + b"long" * 2000),
    ],
    ids=range(10),
)
def test_a_solid_may_have_any_name(name, tmp_path):
    solids = [files.ascii_stl(half).encode() for half in (TRIANGLES[:-2], TRIANGLES[-2:])]
    data = b"".join(solids).replace(b" vertex test", name)
    assert qvi.read_mould(written(tmp_path / "a.stl", data))(X) == pytest.approx(pyramid(X))
    with pytest.raises(ValueError, match="'endsolid' is missing"):
        qvi.read_mould(
            written(tmp_path / "a.stl", data[: data.rindex(b" facet normal 0 0 1\n  o")])
        )
