"""Small files in each format, written here as text, and ways to save them otherwise."""

import struct
import warnings
from pathlib import Path

import dolfinx
import numpy as np
import ufl
from support import WORLD, assemble

import dolfinx_qvi as qvi

DATA = Path(__file__).with_name("data")

# The pyramid of the paper's Test 3, on a base with vertical walls.
POINTS = np.array(
    [[x, y, z] for z in (-0.25, 0) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))] + [[0.5, 0.5, 1]]
)
FACES = [
    [3, 2, 1, 0],
    *([i, (i + 1) % 4, 4 + (i + 1) % 4, 4 + i] for i in range(4)),
    *([4 + i, 4 + (i + 1) % 4, 8] for i in range(4)),
]
TRIANGLES = POINTS[[[f[0], f[i], f[i + 1]] for f in FACES for i in range(1, len(f) - 1)]]


def pyramid(x):
    return 1 - 2 * np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5))


def rows(table, start="", separator=" "):
    return "".join(start + separator.join(f"{v:.10g}" for v in row) + "\n" for row in table)


def binary_stl(triangles, header=b""):
    records = np.zeros(len(triangles), [("normal", "<f4", 3), ("x", "<f4", (3, 3)), ("_", "<u2")])
    records["x"] = triangles
    return header.ljust(80) + struct.pack("<I", len(triangles)) + records.tobytes()


def ascii_stl(triangles):
    facets = (
        f" facet normal 0 0 1\n  outer loop\n{rows(t, '   vertex ')}  endloop\n endfacet\n"
        for t in triangles
    )
    return f"solid vertex test\n{''.join(facets)}endsolid vertex test\n"


def obj(points, faces):
    return "# a part\no part\n" + rows(points, "v ") + rows([np.add(f, 1) for f in faces], "f ")


def ply(points, faces, ends=None):
    kind = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[ends]
    header = (
        f"ply\nformat {kind} 1.0\ncomment a part\nelement vertex {len(points)}\n"
        + "".join(f"property double {axis}\n" for axis in "xyz")
        + f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    if ends is None:
        return header + rows(points) + rows([len(f), *f] for f in faces)
    lists = b"".join(struct.pack(f"{ends}B{len(f)}i", len(f), *f) for f in faces)
    return header.encode() + np.asarray(points, f"{ends}f8").tobytes() + lists


MOULDS = {
    "ascii.stl": ascii_stl(TRIANGLES),
    "binary.stl": binary_stl(TRIANGLES),
    "solid.stl": binary_stl(TRIANGLES, b"solid made by CAD\nfacet normal"),
    "part.obj": obj(POINTS, FACES),
    "ascii.ply": ply(POINTS, FACES),
    "little.ply": ply(POINTS, FACES, "<"),
    "big.ply": ply(TRIANGLES.reshape(-1, 3), np.arange(3 * len(TRIANGLES)).reshape(-1, 3), ">"),
    "cloud.ply": ply(POINTS, []),
    "points.xyz": rows(POINTS),
    "points.csv": "x,y,z\n" + rows(POINTS, separator=","),
}

# The unit square in two triangles. Its side x = 0 has the tag 1, and is named "left" if it can be.
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]


def item(dimensions, text, more=""):
    return f'<DataItem Dimensions="{dimensions}" Format="XML" {more}>{text}</DataItem>'


def grid(points, cells, kind="Triangle", tags=None, more=""):
    marks = item(len(cells), rows([tags])) if tags else ""
    return (
        f'<Grid GridType="Uniform">\n<Topology TopologyType="{kind}" {more}>'
        f"{item(f'{len(cells)} {len(cells[0])}', rows(cells))}</Topology>\n"
        f'<Geometry GeometryType="XY">{item(f"{len(points)} 2", rows(points))}</Geometry>\n'
        + f'<Attribute Name="tags" Center="Cell">{marks}</Attribute>\n' * bool(tags)
        + "</Grid>\n"
    )


def xdmf(*parts):
    return (
        f'<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>\n{"".join(parts)}</Domain></Xdmf>\n'
    )


def piece(points, cells, codes):
    arrays = {
        "connectivity": np.hstack(cells),
        "offsets": np.cumsum([len(cell) for cell in cells]),
        "types": codes,
    }
    lists = "".join(
        f'<DataArray type="Int32" Name="{name}" format="ascii">{rows([values])}</DataArray>'
        for name, values in arrays.items()
    )
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}"><Points>'
        '<DataArray type="Float64" NumberOfComponents="3" format="ascii">'
        f"{rows([*p, 0][:3] for p in points)}</DataArray></Points><Cells>{lists}</Cells><CellData>"
        f'<DataArray type="Int32" Name="region" format="ascii">{rows([[1] * len(cells)])}'
        "</DataArray></CellData></Piece>"
    )


def vtu(*pieces):
    return (
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="2.2">'
        f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid></VTKFile>\n"
    )


def msh(points, *sections, names=(), version="2.2"):
    """Format 2, with a section of elements for each list of (type, tag, nodes)."""
    text = f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(names)}\n"
    text += "".join(f'{d} {tag} "{name}"\n' for d, tag, name in names) + "$EndPhysicalNames\n"
    table = rows([i + 1, *p, 0][:4] for i, p in enumerate(points))
    text += f"$Nodes\n{len(points)}\n{table}$EndNodes\n"
    for elements in sections:
        table = rows([1, code, 2, tag, 1, *np.add(nodes, 1)] for code, tag, nodes in elements)
        text += f"$Elements\n{len(elements)}\n{table}$EndElements\n"
    return text


MESHES = {
    "m.msh": msh(SQUARE, [(1, 1, [3, 0])], [(2, 5, c) for c in HALVES], names=[(1, 1, "left")]),
    "m.xdmf": xdmf(grid(SQUARE, HALVES), grid(SQUARE, [[3, 0]], "Polyline", [1])),
    "m.vtu": vtu(piece(SQUARE, [*HALVES, [3, 0]], [5, 5, 3])),
    "m.vtk": "# vtk DataFile Version 3.0\nsquare\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    "POINTS 4 double\n0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 3 11\n3 0 1 2\n3 0 2 3\n2 3 0\n"
    "CELL_TYPES 3\n5\n5\n3\nCELL_DATA 3\nSCALARS tag int 1\nLOOKUP_TABLE default\n2 2 1\n",
    "m.mesh": "MeshVersionFormatted 1\n# a square\nDimension\n2\nVertices 4\n0 0 1\n1 0 1\n1 1 1\n"
    "0 1 1\nRequiredEdges\n1\n1\nEdges\n1\n4 1 1\nTriangles\n2\n1 2 3 0\n1 3 4 0\nEnd\n",
    "m.inp": "*Heading\n** a square\n*Node\n10, 0., 0.\n20, 1., 0.\n** and more\n*Node\n"
    "30, 1., 1.\n40, , 1.\n*Element, type=CPE3\n7, 10, 20, 30\n8, 10, 30,\n40\n"
    "*Surface, type=ELEMENT, name=left\n8, S3\n*Elset, elset=all, generate\n7, 8\n",
}

SAVINGS = {
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "trailing": lambda text: text.replace("\n", "  \n").rstrip().encode(),
    "dos": lambda text: text.encode() + b"\n\n\x1a",
}


def written(path, content):
    """The path, once the first rank has put there this text, or called this function of it."""
    if WORLD.rank == 0:
        path.parent.mkdir(exist_ok=True)
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    WORLD.Barrier()
    return path


def read(path, notice=None, **options):
    """The mesh, which must come with this notice, or with none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        tagged = qvi.read_mesh(path, **options)
    said = [str(w.message) for w in caught if w.category is UserWarning]
    assert len(said) == bool(notice) and all(notice in text for text in said), said
    return tagged


def size(tagged, measure="dx", tag=None, of=lambda x: 1):
    """The integral over the mesh or its boundary, or over a group by name or number."""
    mesh, tags = tagged.mesh, tagged.cell_tags if measure == "dx" else tagged.facet_tags
    tag = "everywhere" if tag is None else tagged.tag_names.get(tag, tag)
    f = dolfinx.fem.Constant(mesh, 1.0) * of(ufl.SpatialCoordinate(mesh))
    return assemble(f * ufl.Measure(measure, mesh, tag, {"quadrature_degree": 7}, tags))


def members(tags, number):
    own = tags.find(number) < tags.topology.index_map(tags.dim).size_local
    return WORLD.allreduce(int(own.sum()))
