"""Reads Medit's binary format, through meshio, which skips unknown elements with a mere message."""

import tempfile
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.medit import OTHER_ELEMENTS, without_zeros
from dolfinx_qvi._files.formats.source import by_library
from dolfinx_qvi._files.raw_mesh import Block, RawMesh
from dolfinx_qvi._files.shapes import SUPPORTED, straight

_CELLS = {
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_CAUSES = {
    "Invalid code": "it is no binary Medit mesh",
    "Invalid version|Unsupported field|Invalid string type": (
        "it has an unsupported version or section: save it as .mesh"
    ),
}


def read_meshb(path: Path) -> RawMesh:
    """The vertices and the elements, whose references are their tags."""
    from meshio.medit import read

    with tempfile.TemporaryDirectory() as folder:
        # meshio takes the file for a text unless its name ends with a small b.
        (link := Path(folder, "mesh.meshb")).symlink_to(path.resolve())
        with by_library("meshio", _CAUSES) as printed:
            mesh = read(str(link))
    said = " ".join(printed.getvalue().split())
    if "End-of-file" in said:
        raise ValueError("it is truncated")
    if OTHER_ELEMENTS.search(said):
        raise ValueError(f"it has elements of an unsupported type: {SUPPORTED}")
    blocks = [
        Block(straight(_CELLS[cells.type]), cells.data.astype(np.int64), tags.astype(np.int64))
        for cells, tags in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    ]
    return without_zeros(RawMesh(np.asarray(mesh.points), blocks))
