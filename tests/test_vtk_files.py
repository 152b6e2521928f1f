"""What VTK and PyVista write is read rightly, or is called unsupported."""

from itertools import product

import numpy as np
import pytest
from files import DATA, MESHES, SQUARE, members, piece, read, size, vtu, written

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.versions import cell_points

serial = pytest.mark.serial


@pytest.fixture(scope="module")
def pv():
    return pytest.importorskip("pyvista")


def box(pv, *dimensions):
    """Unit cells, of which those with x < 1 have the material 7, and the others 3."""
    return with_material(pv.ImageData(dimensions=dimensions))


def with_material(grid, kind=int):
    grid.cell_data["material"] = np.where(grid.cell_centers().points[:, 0] < 1, 7, 3).astype(kind)
    return grid


def cluttered(pv):
    """A box of 2 × 1 × 1, whose tags come after every other kind of array."""
    from vtkmodules import vtkCommonCore as core

    grid = pv.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid()
    grid.field_data["TimeValue"], grid.field_data["notes"] = [0.5], ["", "POINTS 1", "long " * 4000]
    grid.cell_data["a näme"] = np.array(["", "mild steel"])
    grid.cell_data["1st"] = [np.nan, -np.inf]
    bits = core.vtkBitArray()
    bits.SetName("bits")
    for bit in 1, 0:
        bits.InsertNextValue(bit)
    grid.GetCellData().AddArray(bits)
    grid.point_data["v"], grid.point_data["t"] = grid.points, np.ones((12, 9))
    grid.GetPointData().SetActiveVectors("v")
    grid.GetPointData().SetActiveTensors("t")
    for array in grid.GetPointData().GetArray("v"), grid.GetPoints().GetData():
        array.SetComponentName(1, "the second")
        array.GetRange(-1)
        array.GetInformation().Set(core.vtkDataArray.UNITS_LABEL(), "m / s")
    return with_material(grid)


def save(grid, path, **settings):
    from vtkmodules import vtkIOLegacy, vtkIOXML

    xml = path.suffix == ".vtu"
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter() if xml else vtkIOLegacy.vtkDataSetWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    writer.Write()
    return path


def assert_is_the_box(tagged, boundary=10):
    assert [size(tagged, "dx", tag) for tag in (7, 3)] == pytest.approx([1, 1])
    assert size(tagged, "ds") == pytest.approx(boundary)
    x = tagged.mesh.geometry.x
    assert x[:, 0].min(initial=0) == 0 and x[:, 0].max(initial=2) == 2


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["lz4.vtu", "binary_51.vtk"])
def test_vtk_is_not_needed(name):
    assert_is_the_box(read(DATA / "vtk" / name))


@serial
@pytest.mark.slow
@pytest.mark.parametrize("compressor", range(4), ids=["none", "zlib", "lz4", "lzma"])
def test_each_mode_of_xml(pv, compressor, tmp_path):
    grid = cluttered(pv)
    for (mode, encode), (header, order) in product(
        [(0, 0), (1, 0), (2, 0), (2, 1)], [(32, 0), (64, 0), (64, 1)]
    ):
        settings = {"DataMode": mode, "EncodeAppendedData": encode, "CompressorType": compressor}
        settings |= {"HeaderType": header, "IdType": header, "ByteOrder": order, "BlockSize": 64}
        assert_is_the_box(read(save(grid, tmp_path / "m.vtu", **settings)))


@serial
@pytest.mark.slow
@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("mode", [1, 2], ids=["ascii", "binary"])
def test_each_mode_and_integer_of_the_older_format(pv, version, mode, tmp_path):
    for i, kind in enumerate("bBhHiIlLqQfd"):
        grid = with_material(cluttered(pv), kind)
        grid.GetCellData().SetActiveScalars("material" if kind == "B" or i % 2 else "1st")
        assert_is_the_box(read(save(grid, tmp_path / "m.vtk", FileVersion=version, FileType=mode)))


@serial
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_structured_grids(pv, dimension, binary, tmp_path):
    image = box(pv, 3, *[2] * (dimension - 1), *[1] * (3 - dimension))
    wide = with_material(box(pv, 4, *image.dimensions[1:]).cast_to_structured_grid())
    grids = [image, image.cast_to_rectilinear_grid(), image.cast_to_unstructured_grid()]
    grids += [wide.hide_cells([2]), wide.copy()]
    grids[-1].BlankPoint(3)
    for grid in grids:
        grid.save(tmp_path / "m.vtk", binary=binary)
        assert_is_the_box(read(tmp_path / "m.vtk"), 4 * dimension - 2)


@serial
@pytest.mark.parametrize("extent", [False, True])
def test_an_image_keeps_its_place(pv, extent, tmp_path):
    from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter

    image = pv.ImageData(dimensions=(3, 2, 2), spacing=(0.5, 2, 3), origin=(1, 2, 3))
    image.extent = 4, 6, 0, 1, -1, 0
    writer = vtkStructuredPointsWriter()
    writer.SetInputData(image)
    writer.SetFileName(str(tmp_path / "m.vtk"))
    writer.SetWriteExtent(extent)
    writer.Write()
    x = read(tmp_path / "m.vtk").mesh.geometry.x
    assert [x.min(axis=0).tolist(), x.max(axis=0).tolist()] == [[3, 2, 0], [4, 4, 3]]


@serial
@pytest.mark.parametrize(("version", "mode"), list(product([42, 51], [1, 2])))
def test_polygonal_data(pv, version, mode, tmp_path):
    """A pentagon with a straight corner, two triangles, a line of two parts, and two vertices."""
    points = np.array([[0, 0], [1, 0], [2, 0], [2, 1], [1, 1], [0, 1], [0, 0.5]]) @ np.eye(2, 3)
    faces = [3, 1, 2, 3, 5, 0, 1, 4, 5, 6, 3, 1, 3, 4]
    sheet = pv.PolyData(points, faces, lines=[3, 0, 1, 2], verts=[2, 0, 3])
    sheet.cell_data["material"] = [9, 8, 3, 7, 3]
    for grid, name, settings in [
        (sheet, "m.vtk", {"FileVersion": version, "FileType": mode}),
        (sheet.cast_to_unstructured_grid(), "m.vtu", {"DataMode": mode}),
    ]:
        tagged = read(save(grid, tmp_path / name, **settings), "polygons have been split")
        assert_is_the_box(tagged, 6)
        assert size(tagged, "ds", 8) == pytest.approx(2) and members(tagged.vertex_tags, 9) == 2


def test_the_polygonal_data_of_pcl(folder):
    text = (
        "# vtk DataFile Version 3.0\nvtk output\nASCII\nDATASET POLYDATA\nPOINTS 5 float\n"
        "0 0 0\n1 0 0\nnan nan nan\n1 1 0\n0 1 0\n\nVERTICES 5 10\n1 0\n1 1\n1 2\n1 3\n1 4\n\n"
        "POLYGONS 2 8\n3 0 1 3\n3 0 3 4\n\nPOINT_DATA 5\nCOLOR_SCALARS scalars 3\n"
    )
    tagged = read(written(folder / "m.vtk", text + "1 0.5 0\n" * 5))
    assert (size(tagged), size(tagged, "ds")) == pytest.approx((1, 4))


@serial
def test_ghost_cells_are_left_to_their_owners(pv, tmp_path):
    for i in range(2):
        grid = box(pv, 3, 2, 2).cast_to_unstructured_grid()
        grid.cell_data["vtkGhostType"] = np.array([i, 1 - i], np.uint8)
        grid.cell_data["material"][1 - i] = 0
        grid.save(tmp_path / f"{i}.vtu")
    pv.UnstructuredGrid().save(tmp_path / "2.vtu")
    pieces = "".join(f"<Piece Source='{i}.vtu'/>" for i in range(3))
    text = f"<VTKFile><PUnstructuredGrid GhostLevel='1'>{pieces}</PUnstructuredGrid></VTKFile>"
    tagged = read(written(tmp_path / "m.pvtu", text))
    assert_is_the_box(tagged)
    assert members(tagged.cell_tags, 0) == 0


def bent_cell(pv, code, count):
    """VTK's own reference cell, after y → y + x² / 4."""
    from vtkmodules.vtkCommonDataModel import vtkGenericCell

    cell = vtkGenericCell()
    cell.SetCellType(code)
    cell = cell.GetRepresentativeCell()
    cell.GetPointIds().SetNumberOfIds(count)
    cell.GetPoints().SetNumberOfPoints(count)
    if code in (70, 72):
        cell.SetUniformOrderFromNumPoints(count)
    cell.Initialize()
    x = np.reshape(cell.GetParametricCoords(), (-1, 3))[:count]
    x[:, 1] += x[:, 0] ** 2 / 4
    return pv.UnstructuredGrid([count, *range(count)], [code], x)


@serial
@pytest.mark.parametrize(("code", "count"), [(69, 10), (70, 16), (71, 20), (72, 27), (72, 64)])
def test_lagrange_cells(pv, code, count, tmp_path):
    grid = bent_cell(pv, code, count)
    for name in "m.vtu", "m.vtk":
        tagged = read(save(grid, tmp_path / name))
        element = tagged.mesh.ufl_domain().ufl_coordinate_element().basix_element
        x = tagged.mesh.geometry.x[cell_points(tagged.mesh.geometry)[0], : element.points.shape[1]]
        x[:, 1] -= x[:, 0] ** 2 / 4
        assert x == pytest.approx(element.points, abs=1e-9)


@serial
@pytest.mark.parametrize("name", ["m.vtu", "m.vtk"])
@pytest.mark.parametrize(
    "cell",
    ["TriangleStrip", "Polyhedron", "HexagonalPrism", "QuadraticWedge", "BiQuadraticTriangle"],
)
def test_other_cells_are_called_unsupported(pv, cell, name, tmp_path):
    from pyvista.examples import cells

    with pytest.raises(ValueError, match=r"valid but unsupported.*triangulate"):
        qvi.read_mesh(save(getattr(cells, cell)(), tmp_path / name))


@serial
def test_a_cell_with_two_orders_is_not_taken_for_a_cubic_one(pv, tmp_path):
    grid = pv.UnstructuredGrid([12, *range(12)], [70], np.random.default_rng(0).random((12, 3)))
    grid.cell_data["HigherOrderDegrees"] = [[2, 3, 0]]
    with pytest.raises(ValueError, match=r"unsupported.*an order for each direction"):
        qvi.read_mesh(save(grid, tmp_path / "m.vtu"))


HOOK = [[0, 0], [3, 0], [3, 1], [1, 1], [1, 3], [0, 3]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.vtu", vtu(piece(HOOK, [range(6)], [7])), "valid but unsupported.*polygon"),
        ("m.vtu", vtu(piece(SQUARE, [range(4)], [5])), "damaged.*4 nodes, not 3"),
        ("m.vtu", '<VTKFile type="PolyData"/>', "unsupported type PolyData"),
        ("m.vtk", MESHES["m.vtk"].replace("UNSTRUCTURED_GRID", "TABLE"), "TABLE is unsupported"),
        ("m.vtk", MESHES["m.vtk"].replace("CELLS 3", "CELLS 2"), "damaged.*not 2 cells"),
        ("m.vtk", MESHES["m.vtk"][:-3], "truncated"),
    ],
    ids=range(6),
)
def test_the_cause_is_named(name, content, message, folder):
    with pytest.raises(ValueError, match=message):
        qvi.read_mesh(written(folder / name, content))


@serial
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["a.stl", "a.obj", "a.ply"])
def test_moulds(pv, name, binary, tmp_path):
    plane = pv.Plane(i_resolution=4, j_resolution=2)
    plane.points[:, 2] = 1 + plane.points[:, 0] / 2
    for surface in plane, plane.triangulate().strip():
        surface.save(tmp_path / name, binary=binary)
        assert qvi.read_mould(tmp_path / name)([[-0.4, 0.2], [0, 0.3]]) == pytest.approx([0.8, 1.1])
