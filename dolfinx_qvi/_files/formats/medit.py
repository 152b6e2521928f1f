"""Reads Medit's text format, as Mmg, FreeFEM, TetGen and Gmsh write it.

meshio's reader needs each count on a line of its own, and stops at the keywords that Mmg adds.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.source import as_text, integers, numbers
from dolfinx_qvi._files.raw_mesh import UNTAGGED, Block, RawMesh
from dolfinx_qvi._files.shapes import SUPPORTED, vtk_shape
from dolfinx_qvi._runtime.parallel import Array

_ELEMENTS = {
    "edges": ("interval", 2),
    "triangles": ("triangle", 3),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrangles": ("quadrilateral", 4),
    "tetrahedra": ("tetrahedron", 4),
    "prisms": ("prism", 6),
    "pentahedra": ("prism", 6),
    "pyramids": ("pyramid", 5),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "edgesp2": ("interval", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedrap2": ("tetrahedron", 10),
}
OTHER_ELEMENTS = re.compile(
    r"(?i)(edges|triangles|quadrilaterals|hedra|prisms|pyramids)[pq]\d|poly"
)


def read_medit(path: Path) -> RawMesh:
    """The vertices and the elements, whose references are their tags."""
    text = re.sub(rb'#.*|"[^"]*"', b"", as_text(path.read_bytes()).lower())
    if not re.match(rb"\s*meshversionformatted\s", text):
        mfem = "it is a mesh of MFEM, not of Medit: convert it, as to .vtu"
        other = "it does not begin with MeshVersionFormatted, so it is no Medit mesh"
        raise ValueError(mfem if text.lstrip().startswith(b"mfem") else other)
    _, *parts = re.split(rb"(?<!\S)((?!nan|inf)[a-z]\w*)", text)
    mesh, dimension = RawMesh(None, []), 0
    for word, body in zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True):
        if word == "dimension":
            dimension = int(body) if body.strip() in (b"1", b"2", b"3") else 0
        elif word == "vertices":
            if not dimension or mesh.points is not None:
                raise ValueError("it needs a Dimension from 1 to 3, and then one list of Vertices")
            mesh.points = _table(word, body, dimension + 1)[:, :-1]
        elif word in _ELEMENTS:
            shape = vtk_shape(*_ELEMENTS[word])
            table = integers(_table(word, body, shape.size + 1), f"its list of {word}")
            mesh.blocks.append(Block(shape, table[:, :-1] - 1, table[:, -1]))
        elif OTHER_ELEMENTS.search(word):
            raise ValueError(f"it has the unsupported section {word}: {SUPPORTED}")
    if mesh.points is None:
        raise ValueError("it is truncated or damaged: it has no Vertices")
    # Gmsh and some others leave out the last word, but no file ends before its cells.
    if b"end" not in parts[::2] and mesh.dimension < np.ptp(mesh.points, axis=0).astype(bool).sum():
        raise ValueError("it is truncated: it has no End, and no cells that fill its points' space")
    return without_zeros(mesh)


def without_zeros(mesh: RawMesh) -> RawMesh:
    """Each element has a reference. They are no tags if all of a dimension are zero."""
    tagged = {block.shape.dimension for block in mesh.blocks if block.tags.any()}
    for block in mesh.blocks:
        if block.shape.dimension not in tagged:
            block.tags[:] = UNTAGGED
    return mesh


def _table(word: str, body: bytes, width: int) -> Array:
    values = numbers(body, f"its list of {word}")
    if not len(values) or len(values) - 1 != values[0] * width:
        raise ValueError(
            f"its list of {word} is truncated, or does not have {width} numbers for each entry"
        )
    return values[1:].reshape(-1, width)
