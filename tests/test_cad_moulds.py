"""Moulds from 3MF, STEP and IGES files, against the shapes that they were made from."""

import importlib.util
import io
import signal
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from files import TRIANGLES, pyramid, written
from support import WORLD

import dolfinx_qvi as qvi
from dolfinx_qvi._files.formats import cad

X = np.random.default_rng(0).random((2, 200))
serial, slow = pytest.mark.serial, pytest.mark.slow
PRODUCTION = "http://schemas.microsoft.com/3dmanufacturing/production/2015/06"
PYRAMID = (
    '<object id="1"><mesh><vertices>'
    + "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in TRIANGLES.reshape(-1, 3))
    + "</vertices><triangles>"
    + "".join(f'<triangle v1="{i}" v2="{i + 1}" v3="{i + 2}"/>' for i in range(0, 42, 3))
    + "</triangles></mesh></object>"
)


def model(objects=PYRAMID, build='<item objectid="1"/>', more=""):
    return (
        '<model xmlns="http://schemas.microsoft.com/3dmanufacturing/core/2015/02" '
        f'xmlns:p="{PRODUCTION}" {more}><resources>{objects}</resources>'
        f"<build>{build}</build></model>"
    )


def group(number, *uses):
    components = "".join(f"<component {use}/>" for use in uses)
    return f'<object id="{number}"><components>{components}</components></object>'


def package(root, other="", settings=None):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        link = '<Relationship Target="/3D/My%20part.model" Type="http://a/2013/01/3dmodel"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{link}</Relationships>")
        archive.writestr("3D/My part.model", root)
        archive.writestr("3D/Objects/a.model", other)
        if settings:
            archive.writestr(*settings)
    return data.getvalue()


@serial
@pytest.mark.parametrize(
    ("more", "size"),
    [("", 1), ('unit="inch"', 25.4), ('unit="meter"', 1e3), ('unit="micron"', 1e-3)],
)
def test_3mf_is_read_in_millimetres(more, size, tmp_path):
    mould = qvi.read_mould(written(tmp_path / "a.3MF", package(model(more=more))))
    assert mould(size * X) == pytest.approx(size * pyramid(X))


@pytest.mark.parallel
def test_3mf_with_items_components_and_parts_in_other_files(folder):
    part = 'p:path="/3D/Objects/a.model" objectid="1" transform="2 0 0 0 1 0 0 0 3 1 0 0"'
    support = PYRAMID.replace('id="1"', 'id="3" type="support"')
    objects = PYRAMID + support + group(2, part, 'objectid="3"')
    build = '<item objectid="2" transform="0 1 0 -1 0 0 0 0 1 0 0 5"/>'
    build += '<item objectid="1" transform="1 0 0 0 1 0 0 0 1 7 0 0"/>'
    root = model(objects, build, 'unit="centimeter" requiredextensions="p"')
    path = written(folder / "a.3mf", package(root, model(build="")))
    mould = qvi.read_mould(path, outside=-9)
    assert mould([-X[1], 10 + 2 * X[0]]) == pytest.approx(50 + 3 * pyramid(X))
    assert mould([70 + 10 * X[0], 10 * X[1]]) == pytest.approx(10 * pyramid(X))
    assert (mould([-10 * X[1], 10 * X[0]]) == -9).all()


def prusa(role, key="volume_type", last=14):
    """The pyramid, in one mesh with a triangle above it that has this role."""
    lid = '<vertex x="0" y="0" z="7"/><vertex x="3" y="0" z="7"/><vertex x="0" y="3" z="7"/>'
    mesh = PYRAMID.replace("</vertices>", f"{lid}</vertices>")
    mesh = mesh.replace("</triangles>", '<triangle v1="42" v2="43" v3="44"/></triangles>')
    config = (
        '<config><object id="1"><volume firstid="0" lastid="13"/>'
        f'<volume firstid="14" lastid="{last}"><metadata key="{key}" value="{role}"/></volume>'
        "</object></config>"
    )
    return package(model(mesh), settings=("Metadata/Slic3r_PE_model.config", config))


def bambu(role, build='<item objectid="2"/>'):
    """The pyramid, and a copy that is higher by 7 and has this role."""
    part = 'p:path="/3D/Objects/a.model" objectid="1"'
    objects = PYRAMID + group(2, part, f'{part} transform="1 0 0 0 1 0 0 0 1 0 0 7"')
    parts = f'<part id="1" subtype="normal_part"/><part id="1" subtype="{role}"/>'
    config = f'<config><object id="2">{parts}</object></config>'
    return package(
        model(objects, build), model(build=""), ("Metadata/model_settings.config", config)
    )


SLICED = {
    "volume": (prusa("ModelPart"), 7 + 0 * X[0]),
    "part": (bambu("normal_part"), 7 + pyramid(X)),
    "old modifier": (prusa("1", "modifier"), pyramid(X)),
    "not built": (bambu("negative_part", '<item objectid="1"/>'), pyramid(X)),
    **{
        r: (prusa(r), pyramid(X))
        for r in ("ParameterModifier", "SupportBlocker", "SupportEnforcer")
    },
    **{r: (bambu(r), pyramid(X)) for r in ("modifier_part", "support_blocker", "support_enforcer")},
}


@serial
@pytest.mark.parametrize("name", SLICED)
def test_only_the_solid_parts_of_a_slicer_count(name, tmp_path):
    content, heights = SLICED[name]
    assert qvi.read_mould(written(tmp_path / "a.3mf", content))(X) == pytest.approx(heights)


@serial
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (package(model())[:-40], "truncated"),
        (package(model()[:-9]), "is damaged"),
        (package(model(build="")), "no triangles"),
        (package(model(more='unit="ell"')), "its unit 'ell'"),
        (package(model(more='xmlns:b="beamlattice" requiredextensions="b"')), "beamlattice"),
        (package(model(group(1, 'objectid="1"'))), "contains itself"),
        (package(model(group(1, 'objectid="2"'))), "object 2 does not exist"),
        (package(model(group(1, 'objectid="1" p:path="/b"'))), "lacks the part b"),
        (package(model(build='<item objectid="1" transform="1 0"/>')), "not 12"),
        (package(model().replace('v1="0"', 'v1="-1"')), "does not exist"),
        (package(model().replace(' z="1.0"', "")), "lacks 'z'"),
        (package(model().replace('z="1.0"', 'z=""')), "three numbers"),
        (package("<!DOCTYPE model>" + model()), "document type"),
        (prusa("NegativeVolume"), "negative part.*valid, but unsupported.*Subtract"),
        (bambu("negative_part"), "object 2 has a slicer's negative part"),
        (prusa("ParameterModifier", last=15), "a part of its object 1 does not exist"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_3mf(content, message, tmp_path):
    with pytest.raises(ValueError, match=f"a.3mf.*{message}"):
        qvi.read_mould(written(tmp_path / "a.3mf", content))


@serial
def test_damage_to_a_3mf_file_is_refused_or_harmless(tmp_path):
    whole, random = package(model()), np.random.default_rng(0)
    for place in range(0, len(whole), 7):
        data = bytearray(whole)
        data[place] ^= random.integers(1, 256)
        try:
            mould = qvi.read_mould(written(tmp_path / "a.3mf", bytes(data)))
        except ValueError:
            continue
        assert mould(X) == pytest.approx(pyramid(X))


BOWL = """import gmsh
gmsh.initialize()
cad = gmsh.model.occ
block, ball = cad.addBox(-60, -60, 0, 120, 120, 40), cad.addSphere(0, 0, 40, 25)
cad.cut([(3, block)], [(3, ball), (3, cad.addCylinder(0, 0, -1, 0, 0, 30, 0.5))])
cad.synchronize()
gmsh.write("bowl.step")
gmsh.write("bowl.igs")
"""


@pytest.fixture(scope="module")
def bowls(tmp_path_factory):
    """A folder with a block that has a round cavity and a vent."""
    if importlib.util.find_spec("gmsh") is None:
        pytest.skip("needs gmsh")
    folder = WORLD.bcast(tmp_path_factory.mktemp("cad"))
    if WORLD.rank == 0:
        subprocess.run([sys.executable, "-c", BOWL], cwd=folder, check=True, capture_output=True)
    WORLD.Barrier()
    return folder


@slow
@pytest.mark.parametrize(
    "name", [pytest.param("bowl.step", marks=pytest.mark.parallel), "bowl.igs"]
)
def test_a_cad_file_gives_the_sphere_quietly_on_every_rank(name, bowls, capfd):
    handler, x = signal.getsignal(signal.SIGINT), np.hstack([34 * X - 17, [[0], [0]]])
    z = qvi.read_mould(bowls / name)(x)
    assert np.linalg.norm([*x, z - 40], axis=0) == pytest.approx(25, rel=1e-3)
    assert WORLD.allgather(z.tolist()) == [z.tolist()] * WORLD.size
    assert capfd.readouterr() == ("", "") and signal.getsignal(signal.SIGINT) is handler
    assert "gmsh" not in sys.modules


@serial
@slow
@pytest.mark.parametrize(
    ("name", "old", "new", "size"),
    [("bowl.step", ".MILLI.", ".CENTI.", 10), ("bowl.igs", ",2,2HMM,", ",1,2HIN,", 25.4)],
)
def test_a_cad_file_is_read_in_millimetres(name, old, new, size, bowls, tmp_path):
    path = written(tmp_path / name, (bowls / name).read_text().replace(old, new))
    assert qvi.read_mould(path).extent[1] == pytest.approx(size * np.array([60, 60, 40]))


@serial
@slow
@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("bowl.step", "SPHERICAL_SURFACE(", "SPHERICAL_SURFACE(("),
        ("bowl.igs", "     120   ", "     999   "),
    ],
)
def test_a_damaged_cad_file_is_refused(name, old, new, bowls, tmp_path):
    text = (bowls / name).read_text()
    for damaged in text.replace(old, new, 1), text[: len(text) // 2]:
        with pytest.raises(ValueError, match=f"{name}.*STL"):
            qvi.read_mould(written(tmp_path / name, damaged))


@serial
@pytest.mark.parametrize(
    ("gmsh", "message"),
    [
        (None, r"need Gmsh.*pip install gmsh.*STL"),
        ("raise OSError('libGLU.so.1 is missing')", "libGLU.so.1 is missing.*libglu1-mesa"),
        ("import os; os.kill(os.getpid(), 9)", "crashed"),
        ("import time; time.sleep(99)", "has not read it within"),
    ],
)
def test_a_gmsh_that_is_missing_or_fails(gmsh, message, tmp_path, monkeypatch):
    if gmsh is None:
        monkeypatch.setitem(sys.modules, "gmsh", None)
    else:
        monkeypatch.syspath_prepend(written(tmp_path / "gmsh.py", gmsh).parent)
        monkeypatch.setattr(cad, "_SECONDS", 0.1 if "sleep" in gmsh else 60)
    with pytest.raises(ValueError, match=message):
        qvi.read_mould(written(tmp_path / "a.stp", "ISO-10303-21;\nEND-ISO-10303-21;\n"))
