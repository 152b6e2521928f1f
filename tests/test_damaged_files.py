"""Whatever has happened to a file, the reader ends quickly, with a result or a named cause."""

import re
import warnings

import h5py
import numpy as np
import pytest
from files import DATA, HALVES, MESHES, MOULDS, SQUARE, grid, msh, piece, vtu, written, xdmf
from test_mesh_formats import ASSEMBLY, XDMFS

import dolfinx_qvi as qvi

pytestmark = [pytest.mark.serial, pytest.mark.timeout(120)]

GMSH = "ascii_41.msh", "binary_41.msh", "binary_22.msh", "curved/quadrilateral_2_incomplete.inp"
SAMPLES = (
    MOULDS
    | MESHES
    | {f"{kind}.xmf": xdmf(text) for kind, text in XDMFS.items()}
    | {name.rpartition("/")[2]: (DATA / name).read_bytes() for name in GMSH}
    | {path.name: path.read_bytes() for path in sorted((DATA / "vtk").iterdir())}
    | {"assembly.inp": re.sub(r"\*Include.*\n", MESHES["m.inp"][:70], ASSEMBLY)}
)
WORDS = b'0 1 2 3 7 -1 0.5 1e400 nan 4294967297 99999999999999999999 , * $ < " \n \0 \xff'.split(
    b" "
)


def damaged(data, random):
    start = random.integers(len(data))
    end, word = start + random.integers(1, 12), WORDS[random.integers(len(WORDS))]
    tokens = list(re.finditer(rb"[\d.]+", data))
    token = tokens[random.integers(len(tokens))] if tokens else re.match(b"", data)
    return [
        data[:start],
        data[:start] + data[end:],
        data[:end] + data[start:],
        data[:start] + word + data[start + len(word) :],
        data[: token.start()] + word + data[token.end() :],
    ][random.integers(5)]


def try_damage(name, folder, seeds):
    """The share of the damaged files that are refused."""
    data, refused = SAMPLES[name], 0
    for seed in seeds:
        random = np.random.default_rng(seed)
        path = written(
            folder / name, damaged(data.encode() if isinstance(data, str) else data, random)
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                if name in MOULDS:
                    assert np.isfinite(qvi.read_mould(path, outside=0)(random.random((2, 9)))).all()
                else:
                    assert np.isfinite(qvi.read_mesh(path).mesh.geometry.x).all()
        except ValueError as error:
            assert str(error).startswith("cannot read the ") and str(path) in str(error), seed
            refused += 1
    return refused / len(seeds)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_random_damage(name, tmp_path):
    assert try_damage(name, tmp_path, range(100)) > 0.2


@pytest.mark.parametrize(
    "name", [n for n in SAMPLES if n.endswith((".stl", ".ply", ".xdmf", ".vtu"))]
)
def test_a_format_with_counts_is_never_read_in_part(name, tmp_path):
    data = SAMPLES[name]
    last = data.rfind("endsolid") if name == "ascii.stl" else len(data) - 2
    for end in np.linspace(0, last, 40).astype(int):
        with pytest.raises(ValueError, match="cannot read"):
            (qvi.read_mould if name in MOULDS else qvi.read_mesh)(
                written(tmp_path / name, data[:end])
            )


def huge(path):
    with path.open("wb") as file:
        file.write(b"$MeshFormat\n")
        file.truncate(2**40)  # It takes no room on the disk.


def huge_dataset(path):
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file.create_dataset("x", (10**12, 2), float, chunks=(100, 2))
    path.write_text(re.sub(r'"XML" >0 0\n[^<]*', '"HDF">m.h5:/x', xdmf(grid(SQUARE, HALVES))))


def hdf5_with(name="x", **options):
    def write(path):
        with h5py.File(path.with_suffix(".h5"), "w") as file:
            data = file.create_dataset(
                name, (4, 2), float, chunks=(4, 2), allow_unknown_filter=True, **options
            )
            data.id.write_direct_chunk((0, 0), bytes(64))
        path.write_text(re.sub(r'"XML" >0 0\n[^<]*', '"HDF">m.h5:/x', xdmf(grid(SQUARE, HALVES))))

    return write


LAUGHS = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))
FOLDED = [[0, 0], [1, 0], [0, 1], [0.5, 0.9], [0.5, 0.5], [0, 0.5]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.msh", huge, "too large"),
        ("m.msh", lambda path: path.write_bytes(bytes(10**4)), "zeros"),
        ("m.msh", MESHES["m.msh"].replace("$Nodes\n4", "$Nodes\n4000000000000"), "Nodes.*damaged"),
        ("m.msh", MESHES["m.msh"].replace("$Nodes\n4", "$Nodes\n3"), "Nodes.*damaged"),
        ("m.msh", MESHES["m.msh"].replace("\n4 0 1 0", "\n3 0 1 0"), "two different points"),
        ("m.msh", MESHES["m.msh"].replace("2.2", "3.0"), "format 3"),
        ("m.msh", "$NOD\n0\n$ENDNOD\n", "format 1"),
        ("m.msh", '(0 "Fluent")', "Fluent"),
        ("m.msh", msh(FOLDED, [(9, 1, range(6))]), "inside out"),
        ("m.msh", msh(FOLDED, [(9, 1, range(6)), (2, 1, range(3))]), "one order"),
        ("m.msh", msh(SQUARE, [(23, 1, range(15))]), "type 23: use"),
        ("m.xdmf", huge_dataset, "too large"),
        ("m.xdmf", MESHES["m.xdmf"].replace('"4 2"', '"4000000000000 2"'), "8 numbers"),
        ("m.xdmf", f'<!DOCTYPE Xdmf [<!ENTITY e0 "0">{LAUGHS}]><Xdmf>&e12;</Xdmf>', "not XML"),
        ("m.xdmf", xdmf('<Grid Reference="/Xdmf/Domain/Grid"/>'), "circle"),
        ("m.xdmf", xdmf(XDMFS["references"].replace("[2]", "[3]")), "leads to no"),
        ("m.xdmf", xdmf(grid(SQUARE, [[0, 1, 2.5]])), "fraction"),
        ("m.vtu", MESHES["m.vtu"].replace('Points="4"', 'Points="4000000000000"'), "too large"),
        ("m.vtu", vtu(piece(SQUARE, [[0, 1, 2], [0, 2, 3]], [5, 6])), "unsupported type"),
        ("m.meshb", "no mesh", "no binary Medit mesh"),
        ("m.meshb", np.array([1, 2, 3, 0, 2, 999], "i4").tobytes(), "unsupported version or"),
        ("m.xdmf", hdf5_with(name="y"), "its data file does not have"),
        ("m.xdmf", hdf5_with(compression=32001), "compression is unsupported"),
        ("m.mesh", "MFEM mesh v1.0", "MFEM"),
        ("m.mesh", MESHES["m.mesh"].partition("Triangles")[0], "truncated"),
        ("m.inp", "*Include, input=m.inp", "twice"),
        ("m.inp", MESHES["m.inp"] + "*Ngen\n10, 20\n", "Ngen: export"),
        ("m.inp", MESHES["m.inp"].replace("8, S3", "9, S3"), "left has elements that do not"),
        ("m.inp", MESHES["m.inp"].replace("CPE3", "U1"), "type U1"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_the_cause_is_named(name, content, message, tmp_path):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        qvi.read_mesh(written(tmp_path / name, content))
