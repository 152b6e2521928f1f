"""Moulds from files, against the heights that the files were made from."""

import files
import numpy as np
import pytest
from files import MOULDS, POINTS, SAVINGS, pyramid, rows, written
from support import integral, square

import dolfinx_qvi as qvi

GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 21)] * 2)).reshape(2, -1)
X = np.hstack([GRID, np.random.default_rng(0).random((2, 200))])
serial = pytest.mark.serial


@pytest.mark.parametrize("name", MOULDS)
def test_each_format_gives_the_pyramid(name, folder):
    path = written(folder / name.upper(), MOULDS[name])
    assert qvi.read_mould(path)(X) == pytest.approx(pyramid(X), abs=1e-14)
    assert qvi.read_mould(path, scale=8)(8 * X) == pytest.approx(8 * pyramid(X), abs=1e-13)
    if "points" not in name and "cloud" not in name:
        assert (qvi.read_mould(path, surface="bottom")(X) == -0.25).all()


@pytest.mark.parallel
def test_the_closed_pyramid_gives_the_reference_integral(folder):
    mould = qvi.read_mould(written(folder / "a.stl", MOULDS["solid.stl"]))
    u = qvi.solve(qvi.forming(square(50), mould)).u
    assert integral(u) == pytest.approx(0.406949662, abs=1e-8)


def test_forming_is_the_same_upside_down_and_in_other_units(folder):
    cavity = files.TRIANGLES[-4:] * [200, 200, -30] + [5, 5, 70]
    mould = qvi.read_mould(written(folder / "a.stl", files.binary_stl(cavity)))
    mesh = square(25)
    mesh.geometry.x[:, :2] = 200 * mesh.geometry.x[:, :2] + 5
    u = qvi.solve(qvi.forming(mesh, mould, press="down")).u
    assert integral(u) / (200**2 * 30) == pytest.approx(0.406435032, abs=1e-8)
    with pytest.raises(ValueError, match="change press or start"):
        qvi.forming(mesh, mould, start=70)


@serial
@pytest.mark.parametrize("name", [name for name, text in MOULDS.items() if isinstance(text, str)])
def test_any_encoding_line_end_separator_and_case(name, tmp_path):
    text = MOULDS[name]
    savings = [save(text) for save in SAVINGS.values()]
    savings += [text.upper(), text.replace(" ", " \t "), text.replace("\n", "\n\n")]
    savings += [text.replace("a part", "Größe").encode("cp1252")]
    savings += [text.replace(".25", ",25").replace(".5", ",5")] * (name != "points.csv")
    for data in savings:
        heights = qvi.read_mould(written(tmp_path / name, data))(X)
        assert heights == pytest.approx(pyramid(X), abs=1e-14), data


@pytest.mark.slow
@serial
@pytest.mark.parametrize("seed", range(6))
def test_random_triangles_against_testing_each_one(seed, tmp_path):
    """Plump ones, fans and oblique strips, which lie over each other."""
    random = np.random.default_rng(seed)
    plump = random.random((100, 1, 3)) + 0.1 * random.normal(size=(100, 3, 3))
    angles = np.sort(random.uniform(0, 2 * np.pi, 400))
    rim = np.column_stack([np.cos(angles), np.sin(angles), angles / 6]) * random.uniform(0.3, 0.7)
    fan = np.stack([0 * rim[1:], rim[1:], rim[:-1]], axis=1) + random.random(3)
    along, across = random.normal(size=(2, 3)) * [[1], [0.002]]
    strips = (np.arange(300)[:, None, None] + [[0], [0], [1]]) * across + [[0], [1], [0]] * along
    triangles = np.concatenate([plump, fan, strips + 0.4])
    faces = np.arange(3 * len(triangles)).reshape(-1, 3)
    path = written(tmp_path / "a.ply", files.ply(triangles.reshape(-1, 3), faces, "<"))

    systems = np.concatenate([triangles[:, :, :2], np.ones((len(faces), 3, 1))], axis=2)
    weights = np.linalg.inv(systems.swapaxes(1, 2)) @ np.vstack([X, np.ones(X.shape[1])])
    z = np.where(
        (weights >= 0).all(axis=1), np.einsum("tc,tcp->tp", triangles[..., 2], weights), np.nan
    )
    # Within the rounding of an edge, either height is right.
    slopes = np.linalg.norm(np.linalg.inv(systems.swapaxes(1, 2))[..., :2], axis=2)
    clear = (np.abs((weights / slopes[..., None]).min(axis=1)) > 1e-5).all(axis=0)
    assert clear.mean() > 0.8
    for surface, best, outside in ("top", np.fmax, -np.inf), ("bottom", np.fmin, np.inf):
        heights = qvi.read_mould(path, surface=surface, outside=outside)(X)
        assert heights[clear] == pytest.approx(best.reduce(z, initial=outside)[clear], abs=1e-8)


@serial
@pytest.mark.parametrize("shape", ["fan", "strips"])
def test_slender_triangles_give_each_point_few_candidates(shape, tmp_path):
    t = np.linspace(0, 1, 4001)
    if shape == "fan":
        start, end = 0 * t + (0.5 + 0.5j), 0.5 + 0.5j + np.exp(2j * np.pi * t)
    else:
        start, end = (t - 0.5) * (1 - 1j), (t - 0.5) * (1 - 1j) + 1 + 1j
    corners = np.stack([start[1:], end[1:], end[:-1]], axis=1)
    triangles = np.stack([corners.real, corners.imag, corners.real], axis=2)
    mould = qvi.read_mould(written(tmp_path / "a.stl", files.binary_stl(triangles)))
    points = X[0, -200:] + 1j * X[1, -200:] - complex(*mould.extent[0, :2])
    search = mould._field._search
    assert 200 <= sum(len(numbers) for numbers, _ in search.pairs(points)) < 40 * 200


@serial
@pytest.mark.parametrize("lid", [True, False])
def test_a_node_on_a_wall_gets_its_top_despite_rounding(lid, tmp_path):
    block = files.TRIANGLES[: None if lid else -4] * [0.4, 0.4, 0] + [0.3, 0.3, 0]
    block[..., 2] = files.TRIANGLES[: len(block), :, 2] >= 0
    floor = files.TRIANGLES[:2] * [1, 1, 0]
    mould = qvi.read_mould(written(tmp_path / "a.stl", files.binary_stl([*block, *floor])))
    distance = np.abs(GRID - 0.5).max(axis=0).round(9)
    assert (mould(GRID) == (distance <= 0.2 if lid else distance == 0.2)).all()


@serial
@pytest.mark.parametrize("write", [files.obj, files.ply])
def test_a_concave_face_covers_only_itself(write, tmp_path):
    outline = [[2, 1, 1], [1, 1, 1], [1, 2, 1], [0, 2, 1], [0, 0, 1], [2, 0, 1]]
    path = written(tmp_path / f"a.{write.__name__}", write(outline, [range(6)]))
    assert qvi.read_mould(path, outside=0)([[1.2, 0.5, 1.5], [1.2, 1.5, 0.5]]).tolist() == [0, 1, 1]


@serial
def test_an_obj_file_with_relative_indices_textures_and_colours(tmp_path):
    text = "mtllib gone.mtl\n" + "".join(
        rows([[*point, 1, 0, 0] for point in triangle], "v ")
        + "vt 0 0\nvn 0 0 1\ng side\nf -3/1/1 -2/1/1 \\\n -1/1/1 # last\n"
        for triangle in files.TRIANGLES
    )
    assert qvi.read_mould(written(tmp_path / "a.obj", text))(X) == pytest.approx(pyramid(X))


@pytest.mark.parallel
def test_beyond_the_outline(folder):
    path = written(folder / "a.stl", MOULDS["binary.stl"])
    heights = qvi.read_mould(path, outside=-3)(np.array([[0.5, 1.01], [0.5, 0.5], [9, 9]]))
    assert heights.tolist() == [1, -3]
    with pytest.raises(ValueError, match=r"x from 0 to 0.25 and y from 0 to 0.25.* to 1\b.*scale"):
        qvi.read_mould(path, scale=0.25)(X)
    with pytest.raises(ValueError, match="has no surface over"):  # Some ranks lie within it.
        qvi.forming(square(8), qvi.read_mould(path, scale=0.9))


@serial
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.sldprt", "a part", "unsupported format"),
        ("a.stl", "", "empty"),
        ("a.stl", "version https://git-lfs.github.com/spec/v1", "Git LFS"),
        ("a.stl", MOULDS["solid.stl"][:-30], "14 triangles has 784 bytes, not 754"),
        ("a.stl", MOULDS["binary.stl"][:80] + b"\xff" * 4 + bytes(50), "4294967295 triangles"),
        ("a.stl", MOULDS["ascii.stl"][:-22], "truncated"),
        ("a.stl", MOULDS["ascii.stl"].replace("vertex 1 1 0\n", "", 1), "41 vertices"),
        ("a.stl", MOULDS["ascii.stl"].replace("0.5 1", "0.5 nan"), "NaN"),
        ("a.stl", files.binary_stl(files.TRIANGLES[2:4]), "no area"),
        ("a.obj", rows(POINTS, "v "), "no faces"),
        ("a.obj", files.obj(POINTS[:8], files.FACES), "does not exist"),
        ("a.ply", MOULDS["ascii.ply"][:-16], "truncated"),
        ("a.ply", MOULDS["little.ply"][:-13], "truncated"),
        ("a.ply", MOULDS["ascii.ply"][:70], "header does not end"),
        ("a.ply", MOULDS["ascii.ply"].replace("vertex 9", "vertex 9999999999"), "too short"),
    ],
    ids=lambda value: value if len(value) < 25 else "",
)
def test_unusable_files(name, content, message, tmp_path):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        qvi.read_mould(written(tmp_path / name, content))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, FileNotFoundError, "does not exist"),
        ({"surface": "left"}, ValueError, "top"),
        ({"up": "w"}, ValueError, "unknown up"),
        ({"scale": 0}, ValueError, "scale"),
        ({"outside": "flat"}, TypeError, "outside"),
        ({"outside": np.nan}, ValueError, "outside"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        qvi.read_mould("nowhere.stl", **options)
