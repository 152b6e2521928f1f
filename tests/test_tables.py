"""Moulds from tables, against the heights that the tables were made from."""

import numpy as np
import pytest
from files import MOULDS, POINTS, pyramid, rows, written

import dolfinx_qvi as qvi
from dolfinx_qvi._cli.main import main

pytestmark = pytest.mark.serial
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 21)] * 2)).reshape(2, -1)
X = np.hstack([GRID, np.random.default_rng(0).random((2, 200))])


def german(separator):
    return rows(POINTS, separator=separator).replace(".", ",")


TABLES = {
    "semicolons": "X;Y;Z\n" + german(";"),
    "tabs": german("\t"),
    "bars": rows(POINTS, separator=" | "),
    "comma and space": rows(POINTS, separator=", "),
    "quoted decimal commas": '"' + german('","').replace("\n", '"\n"')[:-1],
    "title": "Scan 7 of 12, 3 passes, 2024\n\nsep=;\n;;\n" + german(";").replace("\n", ";\n;;;\n"),
    "count": "9\n" + rows([*point, 80, 255, 0, 0] for point in POINTS),
    "comments": "# 1 2 3\n" + rows(POINTS).replace("\n", "\n// 4 5 6\n"),
    "units": "z [mm],No.,x (mm),y [mm]\n" + rows([[z, 7, x, y] for x, y, z in POINTS], "", ","),
    "normals first": "nx ny nz x y z\n" + rows([0, 0, 1, *point] for point in POINTS),
    "pandas": ",x,y,z\n" + rows(([i, *point] for i, point in enumerate(POINTS)), "", ","),
    "numbered": rows([i + 1, *point] for i, point in enumerate(POINTS)),
    "labelled": rows(POINTS, "P1;", ";"),
    "fortran": "".join(f"{x:E} {y:E} {z:E}\n" for x, y, z in POINTS).replace("E", "D"),
    "typeset": german("\u00a0").replace("-", "\u2212"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_as_people_save_them(kind, tmp_path):
    mould = qvi.read_mould(written(tmp_path / "t.csv", TABLES[kind]))
    assert mould(X) == pytest.approx(pyramid(X), abs=1e-14)


@pytest.mark.parametrize("scattered", [False, True])
def test_a_table_far_from_the_origin_gives_its_plane(scattered, tmp_path):
    x = (X if scattered else GRID[:, ::-1]) + np.array([[6e5], [5e6]])
    text = "".join(f"{a!r} {b!r} {a - 6e5 + 2 * (b - 5e6)!r}\n" for a, b in x.T.tolist())
    y = np.random.default_rng(1).random((2, 100))
    heights = qvi.read_mould(written(tmp_path / "t.xyz", text))(y + np.array([[6e5], [5e6]]))
    assert heights == pytest.approx(y[0] + 2 * y[1], abs=1e-8)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "x,y\n0,0\n1,1\n", "three numbers"),
        ("a.csv", "0,0,0\n1,1,1\n2,2,0.5\n", "span an area"),
        ("a.csv", MOULDS["points.csv"].replace("1,1,0\n", "1,1,\n"), "line 8 .*'1,1,'"),
        ("a.csv", MOULDS["points.csv"].replace("1,1,0\n", "1,1,NaN\n"), "line 8"),
        ("a.csv", MOULDS["points.csv"].replace("0,0,-0.25", "0,0,#N/A"), "line 2"),
        ("a.csv", MOULDS["points.csv"].replace("0,0,-0.25", "none,0,0"), "line 2"),
        ("a.csv", german(","), "decimal commas"),
        ("a.csv", "x,y,z\n" + german(","), "decimal commas"),
        ("a.csv", "0;0;1.000,5\n1;0;2\n0;1;3\n", "1.000,5 may have a separator of thousands"),
        ("a.csv", "0\t0\t1,000\n500\t0\t2\n0\t500\t3\n", "thousands"),
        ("a.xyz", "0 0 1\n1 0 1 000.5\n0 1 3\n1 1 3\n", "number of columns"),
        ("a.csv", "id,x,y,z\n1,0,0,1\n2,1,0,1,000.5\n3,0,1,3\n", "number of columns"),
        ("a.csv", 'x,y,z\n0,0,"1,000"\n500,0,2\n0,500,3\n', "thousands"),
        ("a.txt", rows(np.eye(12) / 2), "12 columns"),
    ],
    ids=lambda value: value if len(value) < 25 else "",
)
def test_unusable_tables(name, content, message, tmp_path):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        qvi.read_mould(written(tmp_path / name, content))


@pytest.mark.parametrize("columns", [("c", "b, mm", "a"), (2, 1, 0)])
def test_the_user_names_the_columns(columns, tmp_path, capsys):
    path = written(tmp_path / "t.csv", "a;b, mm;c\n" + rows(POINTS[:, ::-1] * [3, 1, 1], "", ";"))
    assert qvi.read_mould(path, columns=columns)(X) == pytest.approx(3 * pyramid(X), abs=1e-14)
    words = ["--columns", ", ".join(f'"{column}"' for column in columns), "--n", "4"]
    assert main(["solve", str(path), *words, "--out", str(tmp_path / "out")]) == 0
    assert "z from 0 to 3" in capsys.readouterr().out
    with pytest.raises(ValueError, match="no table"):
        qvi.read_mould(written(tmp_path / "a.stl", MOULDS["binary.stl"]), columns=columns)
