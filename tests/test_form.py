"""The command ``form``, judged by the files that it leaves."""

import csv
import json
import signal
import time

import meshio
import moulds
import numpy as np
import pytest
import trimesh
from support import ROOT, WORLD, run, started
from test_resumed_runs import times_in

import dolfinx_qvi as qvi

MATERIAL = "--thickness", 1, "--modulus", 0.3, "--pressure", 0.1
DISH = moulds.block((40, 40), [moulds.round_one(30, 15, 20, fillet=2)])
RING = moulds.block((40, 40), [moulds.round_one(30, 10)], through=True)
LOFT = """
import sys, gmsh
gmsh.initialize()
occ = gmsh.model.occ
faces = [
    occ.addRectangle(d, d, z, 50 - 2 * d, 32 - 2 * d, roundedRadius=8 - d)
    for d, z in ((0, 0), (3, 18))
]
solid = occ.addThruSections([occ.getCurveLoops(face)[0][0] for face in faces], makeRuled=True)[0]
occ.remove([(2, face) for face in faces])
occ.synchronize()
edges = gmsh.model.getEntitiesInBoundingBox(-1, -1, 17, 51, 33, 19, 1)
top = [tag for _, tag in edges if len(gmsh.model.getAdjacencies(1, tag)[0]) == 2]
occ.fillet([solid[1]], top, [3])
occ.synchronize()
gmsh.write(sys.argv[1])
"""


@pytest.fixture
def form(command, folder):
    """Runs it on some triangles."""

    def call(triangles, *words, scale=1.0, material=MATERIAL, **more):
        if WORLD.rank == 0:
            moulds.write(folder / "mould.stl", triangles, scale)
        WORLD.Barrier()
        return command("form", folder / "mould.stl", *material, *words, **more)

    call.out, call.summary = command.out, command.summary
    return call


def cli_form(*words, **options):
    return run("-m", "dolfinx_qvi", "form", *words, **options)


def part_of(form):
    return trimesh.load(form.out / "part.stl", process=False).triangles


def volume_and_area(fields):
    """That of the material, and that of the flat sheet."""
    cells = fields.cells_dict["triangle"]
    now, flat = (
        trimesh.triangles.area(x[cells]) for x in (fields.points, fields.point_data["origin"])
    )
    return now @ fields.point_data["thickness"].ravel()[cells].mean(axis=1), flat.sum()


@pytest.mark.parallel
def test_the_folder_holds_the_part_in_the_moulds_own_coordinates(form):
    turned = DISH[:, :, [0, 2, 1]] * [1, -1, 1] + [100, 20, -300]  # Its axis −y points up.
    printed = form(turned, "--up", "-y", "--size", 4)
    summary, fields = form.summary(), meshio.read(form.out / "fields.xdmf")
    values = {name: own.squeeze() for name, own in fields.point_data.items()}
    assert moulds.depth_inside(turned, fields.points) < 1e-3
    assert part_of(form).min(axis=(0, 1)) == pytest.approx([60, 20, -340])
    assert part_of(form).max(axis=(0, 1)) == pytest.approx([140, 35, -260])
    assert summary["thinnest"] == values["thickness"].min()
    assert summary["thickest"] == pytest.approx(1)
    assert summary["thinnest_at"] == pytest.approx(fields.points[values["thickness"].argmin()])
    volume, area = volume_and_area(fields)
    assert volume == pytest.approx(area, rel=0.02) and area == pytest.approx(6400)
    forces = np.add(summary["contacts"][0]["force"], summary["reactions"][0])
    assert forces == pytest.approx([0, -0.1 * area, 0], abs=1e-4)
    on_the_flange = fields.points[:, 1] < 20.001
    assert summary["formed"] > 0.9
    assert not values["first_touch"][on_the_flange].any() and values["first_touch"].max() <= 0.1
    middle = np.linalg.norm(values["origin"] - [100, 20, -300], axis=1).argmin()
    # A free disc of this size has moved by 15 at P = 0.9, which is a pressure of 0.009.
    assert values["first_touch"][middle] == pytest.approx(0.0095, abs=0.002)
    stretches = values["stretch_major"][middle] * values["stretch_minor"][middle]
    assert stretches * values["thickness"][middle] == pytest.approx(1, rel=1e-3)
    last = next(line for line in printed.splitlines() if line.startswith("The part is"))
    assert f"with {summary['thinnest']:.4g} or" in last and f"{summary['formed']:.1%} of it" in last
    with (form.out / "steps.csv").open() as file:
        assert times_in(form.out / "series.xdmf") == [
            float(row["time"]) for row in csv.DictReader(file)
        ]
    assert (form.out / "cut.png").exists()
    assert form(turned, "--up", "-y", "--size", 4, "--resume").endswith(last + "\n")
    assert "holds earlier results" in form(turned, "--up", "-y", status=2)


@pytest.mark.slow
@pytest.mark.serial
def test_a_step_file_gives_one_cup_in_any_units_and_on_any_ranks(tmp_path):
    pytest.importorskip("gmsh")
    found = []
    for ranks, scale in (1, 1.0), (3, 1e-3):
        out, material = tmp_path / str(ranks), ("--modulus", 0.3 / scale, "--pressure", 0.1 / scale)
        words = "--thickness", scale, *material, "--scale", scale, "--out", out
        cli_form(ROOT / "demos/cup.step", *words, ranks=ranks)
        found.append(json.loads((out / "summary.json").read_text()))
    assert found[1]["dofs"] == found[0]["dofs"] and found[0]["formed"] > 0.9
    assert 1e3 * found[1]["thinnest"] == pytest.approx(found[0]["thinnest"], rel=3e-3)
    fields = meshio.read(tmp_path / "1/fields.xdmf")
    thickness, (x, y, z) = fields.point_data["thickness"].ravel(), fields.points.T
    assert thickness[np.hypot(x, y).argmin()] == pytest.approx(0.105, abs=0.007)
    assert thickness[np.abs(z + 25) < 1].mean() == pytest.approx(0.30, abs=0.02)


@pytest.mark.slow
def test_the_frame_comes_down_around_a_male_mould(form):
    form(moulds.BLISTER, "--size", 4)
    fields = meshio.read(form.out / "fields.xdmf")
    heights, thickness = fields.points[:, 2], fields.point_data["thickness"].ravel()
    assert heights[np.abs(fields.points[:, 0]) > 49.9] == pytest.approx(0, abs=1e-9)
    assert np.median(thickness[heights > 17.99]) > 0.97 and form.summary()["formed"] > 0.85
    assert moulds.depth_inside(moulds.BLISTER, fields.points) < 1e-4


@pytest.mark.slow
@pytest.mark.parallel
def test_a_plug_brings_material_to_the_floor(form, folder):
    if WORLD.rank == 0:
        moulds.write(folder / "plug.stl", moulds.PLUG)
    floors = []
    plug = "--plug", folder / "plug.stl", "--plug-friction", 0.5, "--overwrite"
    for words in (), (*plug, "--stroke", 49), plug:
        printed = form(moulds.CUP, "--size", 4, *words)
        fields = meshio.read(form.out / "fields.xdmf")
        floors.append(fields.point_data["thickness"][np.hypot(*fields.points.T[:2]).argmin()])
    assert floors[1] > 2 * floors[0] and floors[0] < floors[2] < floors[1]
    assert "The plug pushes it in by 40" in printed


@pytest.mark.slow
def test_a_thin_wall_gets_cells_that_it_cannot_slip_through(form):
    pockets = [moulds.Feature((x, 0), (14.6, 20) * 2, 4, 14) for x in (-15, 15)]
    tub = moulds.block((40, 30), pockets)
    low = np.abs(tub[:, :, 0]) < 5
    tub[:, :, 2] = np.where(
        low & (tub[:, :, 2] == 0) & (np.abs(tub[:, :, 1]) < 21), -3, tub[:, :, 2]
    )
    material = "--thickness", 0.5, "--modulus", 0.3, "--pressure", 0.03
    printed = form(tub, "--size", 7, material=material, status=1)
    assert "slipped through the sheet" in printed and not (form.out / "part.stl").exists()
    assert form.summary()["converged"] is False and form.summary()["thinnest"] is None
    form(tub, "--overwrite", material=material)
    x, y, z = part_of(form).reshape(-1, 3).T
    assert z[(np.abs(x) < 0.4) & (np.abs(y) < 10)].min() > -3.001 and z.min() == pytest.approx(-14)


def test_a_sheet_bursts_through_a_ring_and_leaves_no_part(form):
    printed = form(RING, "--size", 10, status=1)
    assert "The sheet bursts while the pressure is 0.02" in printed and "NOT formed" in printed
    assert form.summary()["reason"] == "burst" and not (form.out / "part.stl").exists()


@pytest.mark.slow
@pytest.mark.parallel
def test_a_web_that_folds_through_itself_is_not_taken_for_an_opening(form):
    box = moulds.block((60, 40), [moulds.Feature((0, 0), (25, 20) * 2, 0, -35, 0)])
    printed = form(box, "--size", 4, "--pressure", 0.4, status=1)
    assert "The sheet webs" in printed and not (form.out / "part.stl").exists()


@pytest.mark.slow
@pytest.mark.parallel
def test_a_folder_never_mixes_two_runs(form):
    form(DISH, "--size", 10, "--start", 3, "--frame", 0)
    blank = (form.out / "blank.vtu").read_bytes()
    for words, other in (("--size", 12), "mesh"), (("--friction", 0.3), "--friction"):
        assert f"another {other}" in form(
            DISH, "--start", 3, "--frame", 0, "--resume", *words, status=2
        )
    form(DISH, "--size", 12, "--start", -5, "--overwrite", status=2)
    assert (form.out / "blank.vtu").read_bytes() == blank and form.summary()["converged"]
    printed = form(DISH, "--size", 12, "--overwrite", "--max-seconds", 1e-3, status=1)
    assert "the pressure is 0." in printed and not (form.out / "series.xdmf").exists()
    form(DISH, "--resume")
    assert np.genfromtxt(form.out / "steps.csv", delimiter=",", names=True)["time"].min() > 0
    WORLD.Barrier()
    if WORLD.rank == 0:
        (form.out / "part.stl").unlink()
    assert "its part is gone" in form(DISH, "--resume", status=2)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_doubtful_part_says_so(form, folder):
    if WORLD.rank == 0:
        moulds.write(folder / "sharp.stl", moulds.plug(moulds.round_one(15, 60, 0), 5))
    plug = "--plug", folder / "sharp.stl", "--plug-friction", "stick"
    printed = form(DISH, "--size", 6, *plug, "--pressure", 0.001)
    assert "the plug has a sharp edge" in printed and "still rests on the plug" in printed
    printed = form(DISH, "--size", 6, "--degree", 2, "--pressure", 0.3, "--overwrite")
    assert "the cells are too large" in printed and "slack" not in printed
    assert "ballooned through" in form(RING, "--size", 6, "--mooney", 0.1, "--overwrite")
    far = "--size", 6, "--start", 100, "--pressure", 0.001, "--overwrite"
    assert "cannot reach the mould" in form(DISH, *far, status=1)
    assert form.summary()["reason"] == "not_reached" and not (form.out / "part.stl").exists()


def test_a_pressure_that_is_too_low_is_told(form):
    printed = form(DISH, "--size", 4, material=(*MATERIAL, "--pressure", 1e-4))
    assert "has not reached the mould" in printed and form.summary()["formed"] == pytest.approx(
        0.56, abs=0.03
    )
    values = (fields := meshio.read(form.out / "fields.xdmf")).point_data
    assert values["gap"][fields.points[:, 2].argmin()] == pytest.approx(12.2, abs=0.3)
    assert (values["first_touch"][values["gap"] > 0.01] == -1).all()


@pytest.mark.parallel
def test_bad_data_are_named(form, folder):
    if WORLD.rank == 0:
        moulds.write(folder / "wide.stl", moulds.PLUG * [2.5, 2.5, 1])
        moulds.write(folder / "plug.stl", moulds.PLUG)
        moulds.write(folder / "aside.stl", moulds.PLUG + np.array([200, 0, 0]))
    for words, cause in [
        (("--thickness", -1), "--thickness must be positive"),
        (("--thickness", 1000), "Give it in the mould's units"),
        (("--modulus", "nan"), "--modulus must be positive"),
        (("--pressure", -0.1), "--pressure must be positive"),
        (("--pressure", 1e5), "is absurdly high"),
        (("--modulus", 3e5), "could not move the sheet"),
        (("--friction", -1), "--friction must not be negative"),
        (("--mooney", -1), "--mooney must be non-negative"),
        (("--up", "-z"), "cannot reach any shape of the mould"),
        (("--start", -70), "cannot reach the mould"),
        (("--start", -10), "starts inside the mould"),
        (("--size", 1e-5), "too large"),
        (("--stroke", 3), "go with --plug"),
        (("--plug", folder / "aside.stl", "--stroke", 9), "lies beside the mould"),
        (("--plug", folder / "wide.stl"), "does not fit into the mould"),
        (("--plug", folder / "plug.stl", "--stroke", 60), "would hit the mould after 50"),
    ]:
        assert cause in form(moulds.CUP, *words, status=2)
    assert not [*form.out.glob("[!.]*")]


@pytest.mark.slow
@pytest.mark.serial
def test_a_job_that_is_stopped_resumes_on_other_ranks(tmp_path):
    words = moulds.write(tmp_path / "dish.stl", DISH), *MATERIAL, "--size", 2, "--out"
    cli_form(*words, tmp_path / "whole")
    with started("-m", "dolfinx_qvi", "form", *words, out := tmp_path / "stopped") as job:
        while not (out / "series.0001.h5").exists() and job.poll() is None:
            time.sleep(0.02)
        job.send_signal(signal.SIGTERM)
        assert job.wait(60) == 1 and not (out / "part.stl").exists()
    cli_form(*words, out, "--resume", ranks=2)
    whole, resumed = (
        json.loads((own / "summary.json").read_text()) for own in (tmp_path / "whole", out)
    )
    assert resumed["thinnest"] == pytest.approx(whole["thinnest"], rel=3e-3)
    assert times_in(out / "series.xdmf") == times_in(tmp_path / "whole/series.xdmf")


@pytest.mark.serial
def test_a_solid_with_lofted_and_rounded_faces_is_closed(tmp_path):
    """With a deflection for each face, the edges of these get other points on either side."""
    pytest.importorskip("gmsh")
    run("-c", LOFT, tmp_path / "loft.step")
    solid = qvi.read_obstacle(tmp_path / "loft.step").distance
    assert solid.box[:, 2] == pytest.approx([0, 18], abs=1e-6)
