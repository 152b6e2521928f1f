"""Tables as programs write them are read rightly or refused, against known heights."""

import re
import warnings

import numpy as np
import pytest
from files import written

import dolfinx_qvi as qvi
from dolfinx_qvi._files.formats.tables.columns import checked_columns
from dolfinx_qvi._files.formats.tables.table import read_table

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]

XS, YS = 2.5 * np.arange(5), 1 + 1.5 * np.arange(4)


def height(x, y):
    return 20.25 + x / 2 + 2 * y + x * y


GRID = np.array([[x, y, height(x, y)] for y in YS for x in XS])


def table(header, row, points=GRID):
    """The row is a format of x, y, z, the number i of the point, and u and v, which vary too."""
    lines = [
        row.format(x=x, y=y, z=z, i=i + 1, u=x / 20, v=y / 20)
        for i, (x, y, z) in enumerate(points.tolist())
    ]
    return "\n".join([header] * bool(header) + lines) + "\n"


def matrix(xs=XS, ys=YS, separator=" ", z=height):
    return "".join(separator.join(f"{z(x, y):.3f}" for x in xs) + "\n" for y in ys)


def sheet(corner, separator=",", xs=XS, ys=YS, z=height):
    top = separator.join([corner] * (corner is not None) + [f"{x:g}" for x in xs])
    return top + "\n" + "".join(f"{y:g}{separator}{matrix(xs, [y], separator, z)}" for y in ys)


def transposed(corner):
    return sheet(corner, xs=YS, ys=XS, z=lambda y, x: height(x, y))


def german(text):
    return text.replace(".", ",")


def read(folder, text, columns=None, name="t.csv"):
    return read_table(written(folder / name, text), columns)


def is_grid(points, expected=GRID):
    ours, theirs = (p[np.lexsort(p.T)] for p in (points, expected))
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=1e-9)


COMMAS, SPACES = "{x},{y},{z}", "{x} {y} {z}"
FIXED = table("x;y;z", "{x:.3f};{y:.3f};{z:.3f}")
HEAD = "ncols 5\nnrows 4\nxllcenter 0\nyllcenter 1\ndx 2.5\ndy 1.5\n"
ESRI = HEAD + "NODATA_value -9999\n" + matrix(ys=YS[::-1])
LEICA = "".join(table(str(len(p)), SPACES + " -1200 80 90 70", p) for p in (GRID[:7], GRID[7:]))
PANDAS = table(",0,1,2", "{i}," + COMMAS)
SOUND = {
    "paraview": table(
        '"Normals:0","Normals:1","Normals:2","Points:0","Points:1","Points:2"',
        "{u},{v},1," + COMMAS,
    ),
    "paraview's spreadsheet": table(
        "Point ID,U_x,U_y,U_z,Points_0,Points_1,Points_2,Points_Magnitude",
        "{i},{u},{v},1," + COMMAS + ",3.5",
    ),
    "cloudcompare": table("//X,Y,Z,R,G,B,Nx,Ny,Nz\n20", COMMAS + ",9,9,9,0,0,1"),
    "qualified": table(
        "Normal X,Normal Y,Normal Z,Position X,Position Y,Position Z", "{u},{v},1," + COMMAS
    ),
    "spaces in names": table(
        "Normal X Normal Y Normal Z Position X Position Y Position Z", "{u} {v} 1 " + SPACES
    ),
    "spaces, axis first": table("X Normal Y Normal Z Normal X Y Z", "{u} {v} 1 " + SPACES),
    "spaces and units": table("Point ID Z [mm] Y (mm) X mm Dev [um]", "{i} {z} {y} {x} {u}"),
    "wide spaces": table("Time stamp   Y pos   X pos   Surface z", "{u} {y} {x} {z}"),
    "quoted names": table('"scan time" "y" "x" "z"', "{u} {y} {x} {z}"),
    "run together": table("PosZ;xpos;y_mm", "{z};{x};{y}"),
    "height": table("y,x,h", "{y},{x},{z}"),
    "map": table("Northing,Easting,Elevation", "{y},{x},{z}"),
    "the one left": table("x,y,temperature,depth", "{x},{y},293.15,{z}"),
    "deviation": table("x,y,z error,height", "{x},{y},{u},{z}"),
    "row of units": table("t;y;x;z\ns;mm;mm;mm", "{u};{y};{x};{z}"),
    "another separator": table("# y x z", "{y},{x},{z}"),
    "introduced": table("# Columns: z, y, x", "{z} {y} {x}"),
    "legend": table("# Column 1: y\n# Column 2: x\n# Column 3: z", "{y} {x} {z}"),
    "tecplot": table('VARIABLES = "Z", "X", "Y"', "{z} {x} {y}"),
    "write.table": table('"z" "x" "y"', '"{i}" {z} {x} {y}'),
    "write.csv": table('"","V1","V2","V3"', '"{i}",' + COMMAS),
    "numbered names": table("0,1,2", COMMAS),
    "short header": table("X Y Z", SPACES + " 0 0 1"),
    "sentence": table("Scan of the mould", SPACES + " 200"),
    "caption": table("Lower mould raw export", SPACES + " 200"),
    "formula": table("# z = f(x, y)", SPACES + " 200"),
    "short header with a label": table("id x y z", "{i} " + SPACES + " 200"),
    "sentence with an axis": table("Height in mm", SPACES),
    "numbered plan": table("x1,x2,h", COMMAS),
    "savetxt with row numbers": table("", "{i:.18e} {x:.18e} {y:.18e} {z:.18e}"),
    "row numbers with decimals": table("# y x z", "{i:.3f} {y} {x} {z}"),
    "vectors": table("x,y,z,ux,uy,uz", COMMAS + ",{u},{v},0"),
    "survey": table("P,N,E,Z,D", "{i},{y},{x},{z},GND"),
    "pivot of a map": transposed("Easting"),
    "map, east down": transposed("Easting\\Northing"),
    "map, north down": sheet("Northing\\Easting"),
    "map, letters": transposed("E/N"),
    "one unknown unit": table("x [px],y [px],z [px]", COMMAS),
    "one unit in two spellings": table("x [um],y (µm),z [microns]", COMMAS),
    "descriptions in brackets": table("x (lateral),y (axial),z (up)", COMMAS),
    "units of settings": table(
        "Resolution X [um],Resolution Y [um],Resolution Z [nm]\nx,y,z", COMMAS
    ),
    "a note in brackets": table("x (mm),y (mm),z (smoothed)", COMMAS),
    "settings": table(
        "Resolution X [um],Resolution Y [um],Resolution Z [nm]\n5,5,10\ny [mm],x [mm],z [mm]",
        "{y},{x},{z}",
    ),
    "scales": table("Scale X [um],Scale Y [um],Scale Z [nm]\n5,5,9\nx_m,y_m,z_m", COMMAS),
    "order of columns": table("# Column order: Z Y X", "{z} {y} {x}"),
    "a direction for z": table("y,x,z up", "{y},{x},{z}"),
    "one direction for all": table("Y left,X left,Z left", "{y},{x},{z}"),
    "remarks": table("x;y;z;note", "{x};{y};{z}").replace("22.25", "22.25;edge"),
    "no last line end": FIXED[:-1],
    "blocks": LEICA,
    "esri": ESRI,
    "esri, corners": ESRI.replace("xllcenter 0", "XLLCORNER -1.25").replace(
        "yllcenter 1", "YllCorner\t0.25"
    ),
    "esri, wrapped": HEAD + re.sub(r"(\S+ \S+) ", "\\1\n", matrix(ys=YS[::-1])),
    "esri, decimal commas": german(ESRI),
    "sheet": sheet(""),
    "sheet, labelled": sheet("y\\x"),
    "sheet, spaces in the corner": sheet("y [mm] / x [mm]", " "),
    "sheet, other label": sheet("Height", "\t"),
    "sheet, zero": sheet("0"),
    "sheet, no corner": sheet(None, " "),
    "sheet, descending": sheet("", xs=XS[::-1], ys=YS[::-1]),
    "sheet, decimal commas": "Part 7\n" + german(sheet("", ";")),
    "sheet, indented": "".join(f",{line},\n" for line in sheet("").splitlines()),
    "sheet, x down": transposed("x\\y"),
    "sheet, arrows": sheet("x → y ↓"),
    "pivot": transposed("x"),
    "pivot of a list": ",z,z,z,z,z\n" + sheet("x").replace("\n", "\ny,,,,,\n", 1),
}


@pytest.mark.parametrize("kind", SOUND)
def test_sound_layouts_give_their_points(kind, tmp_path):
    assert is_grid(read(tmp_path, SOUND[kind]).points)


TWO_SETS = table("X nom,Y nom,Z nom,X meas,Y meas,Z meas", "{x},{y},20.0," + COMMAS)
SCATTERED = GRID + np.random.default_rng(0).random(GRID.shape).round(2)
REFUSED = {
    "two sets": (TWO_SETS, "'Z meas'.*columns="),
    "the same names twice": (table("x,y,z,x,y,z", "{x},{y},20.0," + COMMAS), "columns="),
    "two heights": (table("x,y,top,bottom", COMMAS + ",1.5"), "columns="),
    "no height": (table("x,y,intensity", COMMAS), "columns="),
    "unknown names": (table("a,b,c,d", "{u}," + COMMAS), "columns="),
    "names like a caption": (table("scan time,a,b,c", "{u}," + COMMAS), "columns="),
    "names like a sentence": (table("Height over ground x y", "{z} {x} {y}"), "line up"),
    "normals in a sentence": (table("nx ny nz and x y z", "{u} {v} 1 " + SPACES), "line up"),
    "depth first": (table("depth,u,v", "{z},{x},{y}"), "columns="),
    "polar": (table("r,theta,z", COMMAS), "columns="),
    "height first": (table("height,a,b", "{z},{x},{y}"), "columns="),
    "not lined up": (table("scan time y x z", "{u} {y} {x} {z}"), "line up"),
    "normals first": (table("", "0.6 0.0 0.8 " + SPACES), "normals"),
    "shuffled numbers": (table("", "{i} " + SPACES).replace("\n2 ", "\n99 "), "number the points"),
    "only numbered": (PANDAS, "only numbered"),
    "units": (table("x [mm],y [mm],z [µm]", COMMAS), r"units \(mm and µm\): convert"),
    "units in names": (table("x_m y_m z_mm", SPACES), "units"),
    "units in a row": (table("x y z\n[mm] [mm] [in]", SPACES), "units"),
    "units in a bare row": (table("x y z\nmm mm in", SPACES), "units"),
    "totals": (table("id,x,y,z", "{i}," + COMMAS) + "Total,100,65,1000\n", "line 22 sums up"),
    "axis in names": (table(",X0,X10,X20", "{i}," + COMMAS), "columns="),
    "units in a title": (table("# x and y in mm, z in microns", SPACES), "units"),
    "units in a corner": (sheet("y [m] / x [mm]"), "units"),
    "units in cells": (table("", "{x};{y};{z} mm;200"), "in place of a number"),
    "short row": (table("", "{x};{y};{z};200").replace("26.0;", ""), "line 2 .*of columns"),
    "short first row": (table("", "P{i};{x};{y};{z}").replace("1.0;", "", 1), "line 1 "),
    "long row": (FIXED.replace("26.000", "2;6.000"), "line 3 .*of columns"),
    "thousands, tabs": (table("", "{x}\t{y}\t1 2{z}\t7"), "1 222.25 .*thousands"),
    "thousands, apostrophes": (table("", "{x};{y};1'2{z};7"), "thousands"),
    "thousands, spaces": (table("", "{x} {y} 1\u00a02{z}"), "thousands"),
    "thousands, commas": (table("x,y,z", "{x:g},{y:g},1,2{z}"), "thousands"),
    "thousands, points": (german(FIXED).replace("26,000", "1.026"), "thousands"),
    "scattered mark": (table("", SPACES, SCATTERED) + "3 3 -9999\n", "line 21 .*no data"),
    "mark for x": (table("", SPACES) + "3.4e38 3 25\n", "line 21 .*no data"),
    "no echo": (table("", SPACES, GRID + 99) + "0 0 0\n" * 2, r"no data.*\(2 in all"),
    "cut number": (FIXED[:-3], "line 21 looks cut short"),
    "cut grid": (table("", "{x:g} {y:g} {z:g}", GRID[:12])[:-2], "cut short"),
    "cut block": (LEICA[: LEICA.rindex("\n10.0")] + "\n", "counts 13 points, but 12"),
    "cut esri": (ESRI[:-8], "4 rows of 5 heights, but it has 19"),
    "cut esri number": (ESRI[:-3], "cut short"),
    "cut sheet": (sheet("")[:-9], "line 5 .*of columns"),
    "esri without a size": (ESRI.replace("dy 1.5\n", ""), "lacks dy or cellsize"),
    "word in a sheet": (sheet("").replace("26.000", "high"), "line 2 has 'high'"),
    "axis out of order": (sheet("y/x", xs=XS[[0, 2, 1, 3]]), "rise or fall"),
    "number in the corner": (sheet("5"), "write y/x"),
    "bare matrix from 0": (matrix(ys=XS, z=lambda x, y: x + y), "write y/x"),
    "numbered backwards": (table("x2,x1,h", "{y},{x},{z}"), "columns="),
    "some row numbers with decimals": (table("", "{i}0.0 " + SPACES), "number the points"),
    "only column numbers": ("0 1 2 3 4\n" + matrix(), "add one with y"),
    "only a row of x": ("0 2 5 7.5 10\n" + matrix(), "add one with y"),
    "thousands, only points": ("0;0;500\n500;0;550\n1.000;0;600\n0;500;515\n", "1.000 .*thousands"),
    "thousands in a sheet": ("y/x;0;5;9\n0;980;990;1.001\n5;970;980;990\n9;1;2;3\n", "thousands"),
    **{
        f"second set {s}": (table(f"X,Y,Z,X{s},Y{s},Z{s}", "{x},{y},20.0," + COMMAS), "columns=")
        for s in ("meas", "actual")
    },
    **{
        f"units {z} and {x}": (table(f"x {x},y {x},z {z}", COMMAS), "different units")
        for x, z in [("[in]", "[µin]"), ("[px]", "[mm]"), ("(deg)", "(m)"), ("[mm]", "[Å]")]
    },
    "unknown units": (table("x [px],y [px],z [counts]", COMMAS), "different units"),
    "unit of z in a corner": (sheet("z [um] y\\x [mm]"), "different units"),
    "unknown unit in a corner": (sheet("z [mm] y\\x [px]"), "different units"),
    "unknown unit in a title": (table("# x, y [px] and z [mm]", SPACES), "different units"),
    "two headers": (table("x,y,z\n9,9,9\nx,y,z", COMMAS), "line 3"),
    "a row for each axis": ("x,0,1,0\ny,0,0,1\nz,5,6,8\n", "a row for each"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_doubtful_layouts_are_refused_with_their_cause(kind, tmp_path):
    text, message = REFUSED[kind]
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


DOUBTFUL = {
    "a year for a title": (table("2024", SPACES), "counts 2024 points, but 20"),
    "phi": (table("x,y,phi", COMMAS), "'phi' is read as z"),
    "phi first": (table("phi,y,x", "{z},{y},{x}"), "'phi' is read as z"),
    "numbered plan and phi": (table("x1,x2,phi0", COMMAS), "read as x, y and z"),
    "sizes": (table("width,depth,height", COMMAS), "read as x, y and z"),
    "unknown second set": (table("x,y,z,xs,ys,zs", f"{COMMAS},{COMMAS}1"), "'xs', is left out"),
    "unlike names": (table("Y length,X width,Z height", "{y},{x},{z}"), "is taken for a header"),
    "unknown label": (table("# Sorted by: Z Y X", SPACES), "not taken for a header"),
    "unknown sentence": (table("# Z shifted slightly", SPACES), "not taken for a header"),
    "directions in names": (table("Y along,X across,Z up", "{y},{x},{z}"), "is taken for a header"),
    "directions in brackets": (
        table("# y (up) x (left) z", "{y} {x} {z}"),
        "is taken for a header",
    ),
    "unknown label, units": (table("# Stage: y [mm], x [mm], z", SPACES), "not taken for a header"),
    "unknown label, like the rows": (table("# Output: y, x, z", "{y},{x},{z}"), "is taken for a"),
    "clauses": (table("# Z max 9.9, X max 40, Y max 30", SPACES), "not taken for a header"),
    "meanings": (table("# Z = height, X = east, Y = north", SPACES), "not taken for a header"),
}


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_likely_layouts_give_their_points_and_a_warning(kind, tmp_path):
    text, message = DOUBTFUL[kind]
    with pytest.warns(UserWarning, match=message):
        assert is_grid(read(tmp_path, text).points)


@pytest.mark.parametrize("width", range(3, 13))
def test_a_matrix_of_any_width_needs_axes(width, tmp_path):
    def dome(x, y):
        return 9 - (x - 4) ** 2 / 9 - (y - 3) ** 2 / 4

    xs, ys = np.arange(width) / 2, np.arange(8.0)
    with pytest.raises(ValueError, match="first row with x"):
        read(tmp_path, matrix(xs, ys, z=dome))
    for corner in "", "0":
        x, y, z = read(tmp_path, sheet(corner, ",", xs, ys, dome)).points.T
        assert len(z) == 8 * width and z == pytest.approx(dome(x, y), abs=1e-3)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (TWO_SETS, ("X meas", "y MEAS", "Z meas")),
        (TWO_SETS, checked_columns(np.array([3, 4, 5]))),
        (table("x,y,z", "{y},{z},{x}"), ["z", "x", "y"]),
        (table("a [mm] b [mm] c [mm] d [s]", "{z} {y} {x} {u}"), ("c", "b", "a")),
        (table("", "0.6 0.0 0.8 " + SPACES), (3, 4, 5)),
        (PANDAS, (1, 2, 3)),
    ],
    ids=range(6),
)
def test_columns_overrides_all_inference(text, columns, tmp_path):
    assert is_grid(read(tmp_path, text, columns).points)


@pytest.mark.parametrize(
    ("text", "columns", "error", "message"),
    [
        *((FIXED, bad, TypeError, "three names") for bad in ("xyz", 3, {0, 1, 2}, ("x", 1, 2))),
        *((FIXED, bad, TypeError, "three names") for bad in ((0.0, 1, 2), (False, True, 2))),
        *((FIXED, bad, ValueError, "three different") for bad in ((), (0, 1), ("x", "y", "x"))),
        (FIXED, (0, 1, -1), ValueError, "count from 0"),
        (FIXED, (1, 2, 3), ValueError, "from 0 to 2"),
        (FIXED, ("x", "y", "h"), ValueError, "header has 'x', 'y', 'z'"),
        (FIXED, ("x", "X", "z"), ValueError, "one twice"),
        (table("x y z z", SPACES + " 1"), ("x", "y", "z"), ValueError, "several columns"),
        (table("", SPACES), ("x", "y", "z"), ValueError, "no header"),
        (table("a_m b_m c_mm", SPACES), (0, 1, 2), ValueError, "units"),
        (ESRI, (0, 1, 2), ValueError, "ESRI"),
    ],
    ids=lambda value: "" if "\n" in str(value) else None,
)
def test_unusable_columns(text, columns, error, message, tmp_path):
    with pytest.raises(error, match=message):
        qvi.read_mould(written(tmp_path / "t.csv", text), columns=columns)


def test_axes_that_look_like_indices_are_reported(tmp_path):
    xs, ys = np.arange(5), np.arange(4)
    expected = np.array([[x, y, height(x, y)] for y in ys for x in xs])
    with pytest.warns(UserWarning, match="mere indices"):
        assert is_grid(read(tmp_path, sheet("", ",", xs, ys)).points, expected)
    assert is_grid(read(tmp_path, sheet("y/x", ",", xs, ys)).points, expected)


def test_a_zero_in_the_corner_may_continue_the_axis(tmp_path):
    assert is_grid(read(tmp_path, sheet("0", xs=XS[1:])).points, GRID[GRID[:, 0] > 0])


@pytest.mark.parametrize("row", ["{x:.3f};{y:.3f};{z:.3f}", "{x:.0f};{y:.0f};{z:.3f}"])
def test_three_decimals_are_no_thousands(row, tmp_path):
    points = GRID * [40, 200, 1] + [100, 0, 0]
    assert is_grid(read(tmp_path, table("", row, points)).points, points)


def test_three_decimals_beside_a_bare_zero_are_reported(tmp_path):
    with pytest.warns(UserWarning, match=r"1\.125 is read as a decimal"):
        points = read(tmp_path, "0;0;0\n4;0;1.125\n0;4;2.375\n").points
    assert points[:, 2].tolist() == [0, 1.125, 2.375]


@pytest.mark.parametrize("start", ["", "# "])
@pytest.mark.parametrize(
    "remark",
    [
        "X right, Y forward, Z up",
        "Z: 5..9.9, X: 0..40, Y: 0..40",
        "Z axis up",
        "Y axis flipped",
        "Rotation order: Z Y X",
        "Rotation: Z, Y, X",
    ],
)
def test_a_remark_on_the_axes_is_no_header(start, remark, tmp_path):
    assert is_grid(read(tmp_path, table(start + remark, SPACES)).points)
    assert is_grid(read(tmp_path, table(f"% Y X Z\n{start}{remark}", "{y} {x} {z}")).points)


@pytest.mark.parametrize(
    "remark",
    [
        "Z up, Y forward, X right",
        "Z up Y forward X right",
        "Coordinate system: Y up, X right, Z forward",
        "Y along, X across, Z up",
    ],
)
def test_directions_in_another_order_are_passed_over_but_not_in_silence(remark, tmp_path):
    with pytest.warns(UserWarning, match="not taken for a header.*columns="):
        assert is_grid(read(tmp_path, table(f"# {remark}", SPACES)).points)
    assert is_grid(read(tmp_path, table(f"% Y X Z\n# {remark}", "{y} {x} {z}")).points)


def with_gap(text, mark):
    return text.replace(f"{height(5, 2.5):.3f}", mark)


MARKS = "-9999", "-999.9", "3.4e38", "-3.4028235e+38", "-32768", "99999"
GAPS = {
    **{f"esri {m}": with_gap(ESRI.replace("-9999", m), m) for m in ("-9999", "0", "nan", "*")},
    "esri default": with_gap(HEAD + matrix(ys=YS[::-1]), "-9999.0"),
    **{f"sheet {m}": with_gap(sheet(""), m) for m in ("", "NA", "#N/A", "NaN", *MARKS)},
    **{f"points {m}": with_gap(FIXED, m) for m in MARKS},
    "libreoffice": with_gap(sheet(""), "Err:502"),
    "esri, long mark": with_gap(ESRI.replace("-9999", "-99.90000152587890625"), "-99.900002"),
    "esri, long cell": with_gap(ESRI.replace("-9999", "-1.1"), "-1.10000002384185791"),
    "declared, long cell": "# NoData value: -1.1\n" + with_gap(FIXED, "-1.10000002"),
    "usual, long cell": with_gap(FIXED, "-999.900024"),
    "declared": "# NoData value: -1\n" + with_gap(FIXED, "-1"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAPS)
def test_a_cell_without_data_leaves_a_hole(kind, tmp_path):
    with pytest.warns(UserWarning, match=r"t\.asc: .*no data for 1 of its 20 heights"):
        mould = qvi.read_mould(written(tmp_path / "t.asc", GAPS[kind]), outside=-7)
    gap = (GRID[:, :2] == [5, 2.5]).all(axis=1)
    assert mould(GRID.T) == pytest.approx(np.where(gap, -7, GRID[:, 2]))
    assert (mould([[4, 6, 4, 6], [2, 2, 3, 3]]) == -7).all()
    assert mould([3, 1.2]) == pytest.approx(height(3, 1.2), abs=0.2)


def test_a_small_hole_is_bridged(tmp_path):
    axis = np.arange(61) / 2
    text = sheet("y/x", ",", axis, axis, lambda x, y: np.nan if x == y == 15 else x + 2 * y)
    with pytest.warns(UserWarning, match="small one is bridged"):
        mould = qvi.read_mould(written(tmp_path / "t.csv", text), outside=-7)
    assert mould([15, 15]) == pytest.approx(45)


def test_a_mark_among_like_heights_is_a_height(tmp_path):
    deep = GRID - [0, 0, 9999 + height(5, 2.5)]
    assert is_grid(read(tmp_path, table("", SPACES, deep)).points, deep)


@pytest.mark.parametrize("title", ["", "# Points: 20"])
def test_a_list_that_stops_early_at_a_line_end_is_reported(title, tmp_path):
    points = SCATTERED[:12] if title else GRID[:12]
    with pytest.warns(UserWarning, match="cut short"):
        assert is_grid(read(tmp_path, table(title, SPACES, points)).points, points)


def test_only_the_count_of_a_pts_file_must_be_exact(tmp_path):
    assert is_grid(read(tmp_path, table("7", SPACES)).points)
    with pytest.raises(ValueError, match="line 9 is beyond the 7 points"):
        read(tmp_path, table("7", SPACES), name="t.pts")
    with pytest.raises(ValueError, match="counts 2024 points, but 20"):
        read(tmp_path, table("2024", SPACES), name="t.pts")


def outcome(folder, text):
    """The points, or None if the reader complains."""
    try:
        return read(folder, text).points
    except (ValueError, UserWarning):
        return None


@pytest.mark.parametrize("text", [FIXED, ESRI, LEICA, sheet("y/x")], ids=range(4))
def test_a_cut_anywhere_never_gives_a_wrong_point(text, tmp_path):
    """Only the first rows are too few to show how a whole number looks."""
    ends = np.random.default_rng(0).integers(len(text) // 2, len(text), 60)
    found = [outcome(tmp_path, text[:end]) for end in ends]
    for points in (points for points in found if points is not None):
        assert points[:, 2] == pytest.approx(height(*points.T[:2]))
    assert sum(points is None for points in found) > 45


@pytest.mark.parametrize("kind", ["esri", "blocks", "sheet", "paraview", "spaces in names"])
def test_a_lost_cell_never_shifts_the_others(kind, tmp_path):
    text = SOUND[kind]
    cells = list(re.finditer(r"(?<=\d)[ ,][-\d.]+", text))
    for cell in np.random.default_rng(0).choice(cells, 20):
        points = outcome(tmp_path, text[: cell.start()] + text[cell.end() :])
        assert points is None or is_grid(points), cell


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOUND)
def test_random_damage_gives_a_surface_or_a_cause(kind, tmp_path):
    text, random = SOUND[kind], np.random.default_rng(0)
    words = ["", "0", "-1", "1e400", "nan", ",", ";", " ", '"', "\n", "#", "x", "9" * 30, "²"]
    for _ in range(10):
        start = random.integers(len(text) // random.choice([1, 5]))
        damaged = text[:start] + random.choice(words) + text[start + random.integers(12) :]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                mould = qvi.read_mould(written(tmp_path / "t.txt", damaged), outside=0)
            assert np.isfinite(mould(GRID.T)).all(), damaged
        except ValueError as error:
            assert str(error).startswith("cannot read the mould file"), damaged


@pytest.mark.slow
@pytest.mark.timeout(60)
@pytest.mark.parametrize("blank", ["\n", " ", "\t", " \n"])
@pytest.mark.parametrize("kind", ["esri", "sheet, spaces in the corner", "spaces and units"])
def test_long_runs_of_white_space_take_linear_time(kind, blank, tmp_path):
    """In quadratic time, each run would take many minutes."""
    run = blank * 200_000
    first, second, rest = SOUND[kind].split("\n", 2)
    text = f"{run}{first}{run}\n{run}{second}{run}\n{rest}{run}"
    assert is_grid(read(tmp_path, text).points)
