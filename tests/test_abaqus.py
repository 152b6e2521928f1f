"""Abaqus's rules for keywords, included files and surfaces."""

import files
import pytest
from files import members, read, size, written

import dolfinx_qvi as qvi

# Four unit squares in a row. S1 is the lower side of each, and S3 the upper.
NODES = files.rows(([1 + i + 5 * j, i, j] for j in range(2) for i in range(5)), separator=", ")
CELLS = files.rows(([i, i, i + 1, i + 6, i + 5] for i in range(1, 5)), separator=", ")
STRIP = f"*NODE\n{NODES}*ELEMENT, TYPE=CPS4, ELSET=ALL\n{CELLS}"


@pytest.mark.parametrize(
    "card",
    [
        "*ELSET, ELSET=HOT, GEN",
        "*els, e=HOT, g",
        "* EL SET , EL SET = HOT , GENE RATE",
        '*ELSET,\nELSET="HOT",\n** a comment\n\n  GENER',
        "*ELSET, GENERATE, UNSORTED,\nELS=HOT,",
    ],
)
def test_spellings_of_a_card(card, folder):
    text = f"*NOD, SYS=R\n{NODES}*ELEM, TY=CPS 4\n{CELLS}*NODE PRINT\nU\n{card}\n1, 3, 1\n"
    assert size(read(written(folder / "m.inp", text)), "dx", "HOT") == pytest.approx(3)


def test_short_values_and_parts(folder):
    text = (
        f'*PART, N="A b"\n{STRIP}*END P\n*INST, NA=One, PA="A b"\n0, 2\n*END INST\n'
        '*NS, NS="Low, left", INST=One, GEN\n1, 3\n*SURF, N=Rim, TY=NO\n"Low, left"\n'
    )
    tagged = read(written(folder / "m.inp", text))
    assert size(tagged, "ds", "Rim", lambda x: x[1]) == pytest.approx(4)


def test_a_comma_at_the_end_of_a_card_swallows_no_data(folder):
    text = f"{STRIP}*ELSET, ELSET=C,\n1, 2,\n*ELSET, ELSET=HOT,\nC\n3\n"
    assert size(read(written(folder / "m.inp", text)), "dx", "HOT") == pytest.approx(3)


def test_a_card_may_name_what_comes_later(folder):
    text = f"*SURFACE, NAME=TOP\nHOT, S3\n*ELSET, ELSET=HOT, GENERATE\n1, 3\n{STRIP}"
    tagged = read(written(folder / "m.inp", text))
    assert tagged.tag_names == {"TOP": 1, "HOT": 2, "ALL": 3}
    assert size(tagged, "ds", "TOP") == pytest.approx(3)


@pytest.mark.parallel
@pytest.mark.parametrize("start", ["mesh/", "mesh\\", ""])
def test_files_within_included_files(start, folder):
    inner = f"*NODE\n*INCL, INP={start}nodes.txt\n*ELEMENT, TYPE=CPS4,\nINPUT={start}cells.txt\n"
    inner += f"*ELSET, ELSET=HOT, INPUT={start}set.txt\n*NSET, NSET=PINS, INPUT={start}set.txt\n"
    parts = {"all.inp": inner, "nodes.txt": NODES, "cells.txt": CELLS, "set.txt": "1, 2"}
    for name, text in parts.items():
        written(folder / "mesh" / name, text)
    tagged = read(written(folder / "job.inp", "*HEADING\n*IN CLUDE,\n INPUT=mesh/all.inp\n3\n"))
    assert [size(tagged), size(tagged, "dx", "HOT")] == pytest.approx([4, 2])
    assert size(tagged, "ds", "PINS") == pytest.approx(2)


def test_the_jobs_folder_comes_first(folder):
    written(folder / "mesh/all.inp", f"{STRIP}*ELSET, ELSET=HOT\n*INCLUDE, INPUT=set.txt")
    written(folder / "mesh/set.txt", "1")
    written(folder / "set.txt", "1, 2, 3")
    tagged = read(written(folder / "job.inp", "*INCLUDE, INPUT=mesh/all.inp"))
    assert size(tagged, "dx", "HOT") == pytest.approx(3)


def test_two_parts_may_include_one_file(folder):
    written(folder / "strip.inp", STRIP.replace("1, 0, 0\n", "1,\n"))
    text = "".join(f"*PART, NAME={name}\n*INCLUDE, INPUT=strip.inp\n*END PART\n" for name in "AB")
    text += (
        "*INSTANCE, NAME=A, PART=A\n*END INSTANCE\n*INSTANCE, NAME=B, PART=B\n0, @\n*END INSTANCE"
    )
    for shift, notice in (2, None), (1, "seam"):
        tagged = read(written(folder / f"{shift}.inp", text.replace("@", str(shift))), notice)
        assert size(tagged, of=lambda x: x[1]) == pytest.approx(4 + 4 * shift)


SURFACES = (
    "*SURFACE, NAME=A\n1, S1\n2, S1\n3, S1\n1, S3\n*SURFACE, NAME=B\n3, S1\n4, S1\n3, S3\n"
    "*SURFACE, NAME=SKIN\nALL\n*SURFACE, NAME=P, TYPE=NODE\n1\n2\n3\n"
    "*SURFACE, NAME=Q, TYPE=NODE\n2\n3\n4\n"
)


@pytest.mark.parametrize(
    ("how", "names", "length"),
    [
        ("UNION", "A, B", 6),
        ("INTERSECTION", "A, B", 1),
        ("DIFFERENCE", "A, B", 3),
        ("diff", "B\nA", 2),
        ("DIFFERENCE", "SKIN, A", 6),
        ("INTER", "SKIN, B", 3),
        ("UNION", "P, Q", 3),
        ("INTERSECTION", "P, Q", 1),
    ],
)
def test_combined_surfaces(how, names, length, folder):
    text = f"{STRIP}{SURFACES}*SURFACE, NAME=C, COMB={how}\n{names}\n"
    tagged = read(written(folder / "m.inp", text + "*SURFACE, NAME=D, COMBINE=UNION\nC\n"))
    assert [size(tagged, "ds", name) for name in "CD"] == pytest.approx([length] * 2)


@pytest.mark.parametrize(
    "card",
    [
        "*NGE\n1, 5",
        "*EL GEN\n1, 4",
        "*ELCOPY, OLD SET=ALL, ELEMENT SHIFT=10, SHIFT NODES=10",
        "*NCOPY, OLD SET=N, CHANGE NUMBER=10, SHIFT",
        "*SYST\n1, 0, 0",
        "*NODE, SYS=C\n20, 1, 90",
        "*SYMMETRIC MODEL GENERATION, REVOLVE",
        "*ELEMENT, TYPE=COH2D4, OFFSET=5\n9, 1, 2",
        "*INSTANCE, INSTANCE=Old, LIBRARY=job",
        "*NODE\n20, <width>, 0",
    ],
)
def test_what_would_change_the_mesh_is_called_unsupported(card, folder):
    with pytest.raises(ValueError, match=r"valid,? but unsupported.*export"):
        qvi.read_mesh(written(folder / "m.inp", f"{STRIP}{card}\n"))


@pytest.mark.parametrize(
    "card", ["*IMPERFECTION\n1, 0, 0.1", "*SURFACE, NAME=C, CROP\nA\n0, 0, 0, 1, 1, 1"]
)
def test_what_is_left_out_gives_a_notice(card, folder):
    path = written(folder / "m.inp", f"*SYSTEM\n{STRIP}{SURFACES}{card}\n")
    assert size(read(path, "unsupported")) == pytest.approx(4)


TOP = "*SURFACE, NAME=LOAD\n1, S3\n"
LINES = "*ELEMENT, TYPE=T2D2, ELSET=Load\n"
PINS = "*NSET, NSET=load\n"


@pytest.mark.parametrize(
    ("cards", "notice", "vertices"),
    [
        (f"{TOP}{PINS}1, 2, 3", "surface and its node set named LOAD mark different facets", 3),
        (f"{PINS}6, 7, 8\n{TOP}", "only those of the surface", 3),
        (f"{TOP}{LINES}9, 1, 2", "surface and its element set", 0),
        (f"{LINES}9, 6, 7\n{PINS}1, 2", "only those of the element set", 2),
        (f"*SURFACE, NAME=LOAD, TYPE=NODE\n6\n7\n{LINES}9, 1, 2", "its element set", 2),
        (f"{TOP}{PINS}7, 6\n{LINES}9, 6, 7", None, 2),
        (f"{TOP}{PINS}3", None, 1),
        (f"{TOP}*ELSET, ELSET=LOAD\n3, 4", None, 0),
    ],
)
def test_one_group_owns_the_facets_of_a_shared_name(cards, notice, vertices, folder):
    tagged = read(written(folder / "m.inp", f"{STRIP}{cards}\n"), notice)
    tag = max(tagged.tag_names.values())
    assert [size(tagged, "ds", tag), size(tagged, "ds", tag, lambda x: x[1])] == pytest.approx(
        [1, 1]
    )
    assert (members(tagged.vertex_tags, tag) if tagged.vertex_tags else 0) == vertices


def test_a_surface_of_shells_owns_the_cells_of_its_name(folder):
    text = f"{STRIP.replace('CPS4', 'S4')}*SURFACE, NAME=ALL\n1, SPOS\n"
    tagged = read(written(folder / "m.inp", text), "different cells")
    assert [size(tagged), size(tagged, "dx", "ALL")] == pytest.approx([4, 1])


def test_a_word_that_is_too_short(folder):
    with pytest.raises(ValueError, match="EL may stand for ELEMENT or ELSET"):
        qvi.read_mesh(written(folder / "m.inp", f"{STRIP}*EL, ELSET=A\n1\n"))


def test_node_sets_keep_their_vertices_beside_a_file_of_facets(folder):
    path = written(folder / "m.inp", f"{STRIP}*NSET, NSET=PINS\n1, 2, 3\n")
    facets = files.xdmf(files.grid([[0, 0], [0, 1]], [[0, 1]], "Polyline", [9]))
    tagged = read(path, facets=written(folder / "f.xdmf", facets))
    assert members(tagged.vertex_tags, tagged.tag_names["PINS"]) == 3
    assert [size(tagged, "ds", tag) for tag in (9, "PINS")] == pytest.approx([1, 0])
