"""Each format of mesh, curved and mixed cells, groups, and files of facets."""

import struct

from mpi4py import MPI

import basix
import dolfinx
import files
import meshio
import numpy as np
import pytest
from files import (
    DATA,
    HALVES,
    MESHES,
    SAVINGS,
    SQUARE,
    grid,
    item,
    members,
    msh,
    read,
    size,
    written,
    xdmf,
)
from support import WORLD, integral, unit

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.spaces import cell_count
from dolfinx_qvi._fem.versions import cell_points, coordinate_map
from dolfinx_qvi._mesh.refinement import Refinement

CUBE = np.array([[*p, z] for z in (0, 1) for p in SQUARE], float)
LEFT, RIGHT = np.array(SQUARE)[HALVES].tolist()


def assert_is_the_square(tagged, cells=2):
    """The length of the boundary shows that its pieces hang together."""
    assert (size(tagged), size(tagged, "ds")) == pytest.approx((1, 4))
    assert cell_count(tagged.mesh) == cells and tagged.mesh.geometry.dim == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", MESHES)
def test_each_format_in_any_encoding_and_line_end(name, folder):
    text = MESHES[name]
    savings = [text, *(save(text) for save in SAVINGS.values())]
    savings += [text.replace("square", "Fläche").encode("cp1252")]
    if name in ("m.msh", "m.mesh", "m.inp"):
        savings += [text.upper(), text.lower(), text.replace(" ", "\t"), text.replace("\n", "\n\n")]
    for i, data in enumerate(savings):
        tagged = read(written(folder / f"{i}{name.upper()}", data))
        assert_is_the_square(tagged)
        assert {key.lower() for key in tagged.tag_names} <= {"left", "all"}
        assert size(tagged, "ds", 1, lambda x: 1 + x[0] + x[1]) == pytest.approx(1.5), data


@pytest.mark.parametrize("name", ["m.vtu", "m.vtk", "m.inp", "m.mesh", "m.meshb", "m.xdmf"])
def test_what_meshio_writes(name, folder):
    source = meshio.read(DATA / "ascii_41.msh")
    tags = {"region": source.cell_data["gmsh:physical"]}
    mesh = meshio.Mesh(source.points, source.cells, cell_data=tags)
    if name == "m.inp":
        mesh.cell_data_to_sets("region")
    tagged = read(written(folder / name, mesh.write))
    strip, left = ("set-region-1", "set-region-7") if name == "m.inp" else (1, 7)
    assert (size(tagged, "dx", strip), size(tagged, "ds", left)) == pytest.approx((0.25, 1))


def assert_is_bent(tagged, order):
    """The unit square or cube after y → y + x^order / 4."""
    assert coordinate_map(tagged.mesh.geometry).degree == order
    assert size(tagged, of=lambda x: x[1]) == pytest.approx(1 / 2 + 1 / (4 * order + 4))
    x = tagged.mesh.geometry.x.copy()
    x[:, 1] -= x[:, 0] ** order / 4
    nodes = x[cell_points(tagged.mesh.geometry)]
    element = tagged.mesh.ufl_domain().ufl_coordinate_element().basix_element
    linear = basix.create_element(element.family, element.cell_type, 1)
    weights = linear.tabulate(0, element.points)[0, :, :, 0]
    assert nodes == pytest.approx(weights @ nodes[:, : linear.dim], abs=1e-9)


@pytest.mark.parametrize("name", sorted(path.name for path in (DATA / "curved").iterdir()))
def test_curved_cells_keep_their_shape(name):
    tagged = read(DATA / "curved" / name)
    assert_is_bent(tagged, 3 if "_3" in name else 2)
    if not name.endswith(".vtk"):
        assert size(tagged, "ds", "right", lambda x: x[1]) == pytest.approx(0.75)
        assert size(tagged, "ds", "skin") == pytest.approx(size(tagged, "ds"))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("order", [2, 3])
def test_curved_cells_from_dolfinx_and_after_refinement(cell, order, folder):
    mesh = Refinement(read(DATA / f"curved/{cell}_{order}.msh").mesh).mesh
    with dolfinx.io.VTKFile(WORLD, folder / "m.pvd", "w") as file:
        file.write_mesh(mesh)
    names = ["m000000.pvtu"]
    if (cell, order) != ("hexahedron", 3):  # XDMF has no name for those.
        names.append("m.xdmf")
        with dolfinx.io.XDMFFile(WORLD, folder / "m.xdmf", "w") as file:
            file.write_mesh(mesh)
    WORLD.Barrier()
    for name in names:
        tagged = read(folder / name)
        assert_is_bent(tagged, order)
        assert cell_count(tagged.mesh) == cell_count(mesh)


@pytest.mark.parallel
def test_a_solve_on_cubic_cells_is_written(folder):
    mesh = read(DATA / "curved/triangle_3.msh").mesh
    result = qvi.solve_nested(
        lambda m: qvi.SemilinearVI(m, source=lambda u: 1, upper=0.05), mesh, 1
    )
    qvi.write_fields(folder / "a.xdmf", result)
    assert size(read(folder / "a.xdmf")) == pytest.approx(1) and integral(result.u) > 0.02


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
def test_mixed_solids_are_split_so_that_they_fit(seed, folder):
    """A row of three cubes: a hexahedron, two prisms, and six pyramids. The numbers are random."""
    points = np.array([[x, y, z] for x in range(4) for y, z in SQUARE] + [[2.5, 0.5, 0.5]])
    faces = [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        *([i, (i + 1) % 4, 4 + (i + 1) % 4, 4 + i] for i in range(4)),
    ]
    prisms = [[4, 8, 9, 7, 11, 10], [4, 9, 5, 7, 10, 6]]
    if seed % 2:  # As collapsed hexahedra.
        elements = [(5, 2, np.array(prism)[[0, 1, 2, 2, 3, 4, 5, 5]]) for prism in prisms]
    else:
        elements = [(6, 2, prism) for prism in prisms]
    elements += [(5, 1, range(8)), (3, 9, range(4)), *((7, 3, [*np.add(f, 8), 16]) for f in faces)]
    new = np.random.default_rng(seed).permutation(len(points))
    text = msh(points[np.argsort(new)], [(c, t, new[list(n)]) for c, t, n in elements])
    tagged = read(written(folder / "m.msh", text), "split into tetrahedra")
    assert [size(tagged, "dx", tag) for tag in (1, 2, 3)] == pytest.approx([1, 1, 1])
    assert (size(tagged, "ds"), size(tagged, "ds", 9)) == pytest.approx((14, 1))


def test_a_dart_among_triangles_is_split_along_its_inner_diagonal(folder):
    text = msh([*SQUARE, [0.3, 0.3]], [(3, 1, [1, 4, 3, 0]), (2, 2, [1, 2, 4]), (2, 2, [4, 2, 3])])
    tagged = read(written(folder / "m.msh", text), "split into triangles")
    assert_is_the_square(tagged, 4)
    assert size(tagged, "dx", 1) == pytest.approx(0.3)


@pytest.mark.parallel
def test_curved_mixed_cells_keep_their_outline(folder):
    x = np.array([[i / 4, j / 2] for i in range(5) for j in range(3)])
    x[:, 1] += x[:, 0] ** 2 / 4
    quad, halves = [0, 6, 8, 2, 3, 7, 5, 1], [[6, 12, 14, 9, 13, 10], [6, 14, 8, 10, 11, 7]]
    text = msh(x, [(16, 1, quad), *((9, 1, nodes) for nodes in halves)])
    assert_is_bent(read(written(folder / "m.msh", text), "split into triangles"), 2)


@pytest.mark.parallel
def test_a_single_cell_on_any_number_of_ranks(folder):
    tagged = read(written(folder / "m.msh", msh(SQUARE, [(3, 1, [0, 1, 2, 3]), (1, 7, [3, 0])])))
    assert members(tagged.cell_tags, 1) == 1
    assert size(tagged, "ds", 7, lambda x: 1 + x[0]) == pytest.approx(1)


@pytest.mark.parallel
def test_quadrilaterals_that_share_two_edges(folder):
    quads = [(3, 1, [0, 1, 2, 4]), (3, 2, [0, 4, 2, 3]), (1, 7, [3, 0])]
    tagged = read(written(folder / "m.msh", msh([*SQUARE, [0.4, 0.6]], quads)))
    assert [members(tagged.cell_tags, tag) for tag in (1, 2)] == [1, 1]
    assert size(tagged, "ds", 7, lambda x: 1 + x[0]) == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["ascii_41", "ascii_22", "binary_41", "binary_22"])
def test_gmshs_overlapping_groups(name):
    tagged = read(DATA / f"{name}.msh")
    assert [size(tagged, "dx", n) for n in ("strip", "rest", "all")] == pytest.approx(
        [0.25, 0.75, 1]
    )
    assert set(tagged.cell_tags.values) <= {1, 2}


@pytest.mark.slow
def test_overlapping_groups_follow_an_adaptive_solve_into_its_file(folder, small_survey):
    def make_problem(mesh, cell_tags, facet_tags):
        own = qvi.TaggedMesh(mesh, cell_tags, facet_tags, first.tag_names)
        assert [size(own, "dx", name) for name in ("strip", "all")] == pytest.approx([0.25, 1])
        return qvi.cases.thermoforming(mesh)

    first = read(DATA / "ascii_41.msh")
    tags = {"cell_tags": first.cell_tags, "facet_tags": first.facet_tags}
    result = qvi.solve_adaptive(make_problem, first.mesh, max_dofs=300, **tags)
    qvi.save_solution(folder / "a.qvi", result)
    for path in folder / "a.qvi", DATA / "groups_v4.qvi":
        found = read(path)
        assert [size(found, "dx", tag) for tag in (1, 2, 3)] == pytest.approx([0.25, 0.75, 1])


def test_one_name_in_two_dimensions_and_groups_of_vertices(folder):
    elements = [(2, 1, HALVES[0]), (2, 2, HALVES[1]), (1, 2, [3, 0]), (1, 1, [0, 1]), (15, 4, [2])]
    names = [(2, 1, "hot"), (1, 2, "hot"), (2, 2, "cold"), (1, 1, "floor"), (0, 4, "pin")]
    tagged = read(written(folder / "m.msh", msh(SQUARE, elements, names=names)))
    assert size(tagged, "dx", "hot", lambda x: x[0]) == pytest.approx(1 / 3)
    assert size(tagged, "ds", "hot", lambda x: x[1]) == pytest.approx(1 / 2)
    assert size(tagged, "dx", "cold", lambda x: x[0]) == pytest.approx(1 / 6)
    assert members(tagged.vertex_tags, tagged.tag_names["pin"]) == 1


@pytest.mark.parallel
def test_tags_that_are_lost_give_a_notice(folder):
    elements = [*((2, 1, cell) for cell in HALVES), (1, 2, [1, 3])]
    read(written(folder / "m.msh", msh(SQUARE, elements)), "1 of its facet tags")
    grids = grid(SQUARE, HALVES, tags=[1, 2]), grid(SQUARE, HALVES, tags=[2, 2])
    tagged = read(written(folder / "m.xdmf", xdmf(*grids)), "only the first set's tag")
    assert members(tagged.cell_tags, 2) == 1


@pytest.mark.parametrize("version", ["2", "2.0", "2.200000", "2.2.0", "2.2e0"])
def test_spellings_of_the_version(version, folder):
    text = msh(SQUARE, [(2, 1, cell) for cell in HALVES], version=version)
    assert_is_the_square(read(written(folder / "m.msh", text)))


@pytest.mark.parametrize("ends", "<>")
def test_repeated_binary_sections_in_either_byte_order(ends, folder):
    def section(name, head, layout, *values):
        body = struct.pack(f"{ends}4q3iq{layout}", 1, head[-1], 1, 4, *head, *values)
        return b"$%b\n%b\n$End%b\n" % (name, body, name)

    data = b"$Comments\n$Nodes\n$EndComments\n$MeshFormat\n4.10 1 8\n"
    data += struct.pack(f"{ends}i", 1) + b"\n$EndMeshFormat\n"
    for i in 0, 2:
        data += section(b"Nodes", (2, 1, 0, 2), "2q6d", i + 1, i + 2, *CUBE[i : i + 2].ravel())
    for cell in HALVES:
        data += section(b"Elements", (2, 1, 2, 1), "4q", 1, *np.add(cell, 1))
    assert_is_the_square(read(written(folder / "m.msh", data)))


def test_format_4_0(folder):
    text = (
        "$MeshFormat\n4 0 8\n$EndMeshFormat\n$Entities\n1 0 1 0\n1 0 0 0 0 0 0 0\n"
        "3 0 0 0 1 1 0 1 6 0\n$EndEntities\n$Nodes\n1 4\n3 2 0 4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n"
        "4 0 1 0\n$EndNodes\n$Elements\n1 2\n3 2 2 2\n1 1 2 3\n2 1 3 4\n$EndElements\n"
    )
    assert size(read(written(folder / "m.msh", text)), "dx", 6) == pytest.approx(1)


def collection(kind, *grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


ONE, OTHER = grid(LEFT, [[0, 1, 2]]), grid(RIGHT, [[0, 1, 2]])
CELLS, POINTS = item("2 3", "0 1 2 0 2 3", 'Name="c"'), item("4 2", files.rows(SQUARE), 'Name="p"')
XDMFS = {
    "spatial": collection("Spatial", ONE, OTHER),
    "with ghosts": collection("Spatial", ONE, grid(SQUARE, HALVES)),
    "in time": collection(
        "Temporal", collection("Spatial", ONE, OTHER), grid(2 * CUBE[:4, :2], HALVES)
    ),
    "from one": grid(SQUARE, np.add(HALVES, 1), more='BaseOffset="1"'),
    "references": f'{CELLS}{POINTS}<Grid><Topology Type="Triangle"><DataItem Reference="XML">'
    '/Xdmf/Domain/DataItem[@Name="c"]</DataItem></Topology><Geometry Type="XY">'
    '<DataItem Reference="/Xdmf/Domain/DataItem[2]"/></Geometry></Grid>',
    "shared": f'<Topology Type="Triangle">{CELLS}</Topology><Geometry Type="X_Y">'
    f"{item(4, '0 1 1 0')}{item(4, '0 0 1 1')}</Geometry><Grid>"
    '<Topology Reference="/Xdmf/Domain/Topology[1]"/><Geometry Reference="//Geometry"/></Grid>',
    "slab": '<Grid><Topology Type="Triangle"><DataItem ItemType="HyperSlab">'
    f"{item('3 2', '0 1 1 1 2 3')}{item('2 4', '9 0 1 2 9 0 2 3')}</DataItem></Topology>"
    f'<Geometry Type="XY">{POINTS}</Geometry></Grid>',
}


@pytest.mark.parametrize("kind", XDMFS)
def test_xdmfs_references_and_collections(kind, folder):
    assert_is_the_square(read(written(folder / "m.xmf", xdmf(XDMFS[kind]))))


def test_a_second_mesh_in_a_file_gives_a_notice(folder):
    assert size(read(written(folder / "m.xmf", xdmf(ONE, OTHER)), "only its first")) == 0.5


def test_all_pieces_of_a_vtu_file(folder):
    text = files.vtu(*(files.piece(points, [[0, 1, 2]], [5]) for points in (LEFT, RIGHT)))
    assert_is_the_square(read(written(folder / "m.vtu", text)))


ASSEMBLY = """*Part, name=Brick
*Include, input=nodes.inp
*Element, type=C3D8R
1, 1, 2, 3, 4, 5, 6, 7, 8
*Elset, elset=Steel
1,
*End Part
*Assembly, name=A
*Instance, name=One, part=Brick
*End Instance
*Instance, name=Two, part=Brick
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Nset, nset=Floor, instance=One, generate
1, 4, 1
*Elset, elset=_lid, internal, instance=Two
1
*Surface, name=Lid
_LID, S2
One.Steel, S2
*Element, type=MASS, elset=Weight
9, One.1
*End Assembly
"""


@pytest.mark.parallel
def test_an_assembly_of_abaqus(folder):
    written(folder / "nodes.inp", "*NODE\n" + files.rows(np.c_[1:9, CUBE], separator=", "))
    tagged = read(written(folder / "m.inp", ASSEMBLY))
    assert size(tagged, "dx", "Steel", lambda x: x[0]) == pytest.approx(0.5 + 2.5)
    assert size(tagged, "ds", "Floor", lambda x: 1 + x[2]) == pytest.approx(1)
    assert size(tagged, "ds", "Lid", lambda x: x[2]) == pytest.approx(2)
    assert members(tagged.vertex_tags, tagged.tag_names["Floor"]) == 4


def pair(folder, cell, *, shuffled=False):
    """The two files that meshio makes of a Gmsh mesh. Facets at x = 0 have the tag 4, others 5."""
    mesh = unit(cell, 4, MPI.COMM_SELF)
    dim, x = mesh.topology.dim, mesh.geometry.x
    mesh.topology.create_connectivity(dim - 1, dim)
    outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    sides = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, outer)
    tags = {"name_to_read": [5 - (x[sides, 0] == 0).all(axis=1)]}
    new = np.random.default_rng(0).permutation(len(x)) if shuffled else np.arange(len(x))
    kind, side = ("triangle", "line") if dim == 2 else ("tetra", "triangle")
    cells = meshio.Mesh(x[:, :dim], [(kind, cell_points(mesh.geometry))])
    facets = meshio.Mesh(x[np.argsort(new)], [(side, new[sides])], cell_data=tags)
    return written(folder / "m.xdmf", cells.write), written(folder / "mf.xdmf", facets.write)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_facet_tags_in_a_second_file(cell, shuffled, folder):
    path, facets = pair(folder, cell, shuffled=shuffled)
    tagged = read(path, facets=facets)
    assert size(tagged, "ds", 4, lambda x: 1 + x[0]) == pytest.approx(1)
    assert size(tagged, "ds", 5) == pytest.approx(2 * tagged.mesh.topology.dim - 1)
    with pytest.raises(ValueError, match=r"mf\.xdmf.*file of facets.*facets=.*--facets"):
        qvi.read_mesh(facets)


def test_a_file_of_facets_without_points(folder):
    mesh = unit("triangle", 3)
    side = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.1)
    with dolfinx.io.XDMFFile(WORLD, folder / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
    with dolfinx.io.XDMFFile(WORLD, folder / "f.xdmf", "w") as file:
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, side, 4), mesh.geometry)
    tagged = read(folder / "m.xdmf", facets=folder / "f.xdmf")
    assert size(tagged, "ds", 4, lambda x: 1 + x[0]) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"no points.*facets="):
        qvi.read_mesh(folder / "f.xdmf")


@pytest.mark.parametrize(
    ("facets", "message"),
    [
        (grid(2 * CUBE[:4, :2], [[0, 1]], "Polyline", [1]), "another mesh"),
        (grid(SQUARE, [[1, 3]], "Polyline", [1]), "no facets of the mesh"),
        (grid(SQUARE, [[0, 1]], "Polyline"), "no tagged elements of dimension 1"),
    ],
    ids=["moved", "diagonal", "untagged"],
)
def test_a_file_of_facets_that_does_not_fit(facets, message, folder):
    path = written(folder / "m.xdmf", xdmf(grid(SQUARE, HALVES)))
    with pytest.raises(ValueError, match=message):
        qvi.read_mesh(path, facets=written(folder / "f.xdmf", xdmf(facets)))
