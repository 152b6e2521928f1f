"""Checkpoints and saved solutions."""

import resource
from pathlib import Path

from mpi4py import MPI

import bodies
import dolfinx
import numpy as np
import pytest
import ufl
from catalogue import KINDS, Sheet
from support import WORLD, from_arrays, gathered, h1, integral, jittered, owned, refined, square

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._files import archive, disk
from dolfinx_qvi.cases import steep, thermoforming

DATA = Path(__file__).with_name("data")


def unfinished(path, problem=None):
    options = {"method": "fixed_point", "max_it": 2, "raise_on_failure": False}
    return qvi.solve(
        problem or thermoforming(square(12)), checkpoint=qvi.Checkpoint(path), **options
    )


def graded(mesh):
    mesh.geometry.x[:] **= 1.001
    return mesh


def on_first_rank(action):
    WORLD.Barrier()
    return WORLD.bcast(action() if WORLD.rank == 0 else None)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["upper_of_state", "quadratic_state", "mixed_state", "bound_of_u"])
def test_a_solution_loads_on_another_rank_count(kind, folder):
    saved, alone = KINDS[kind](), KINDS[kind](MPI.COMM_SELF)
    result = qvi.solve(saved)
    qvi.save_solution(folder / "a b", result)
    loaded = qvi.load_solution(folder / "a b", alone)
    assert loaded.converged and loaded.history == result.history
    assert np.array_equal(gathered(alone.u), gathered(saved.u))
    if saved.state:
        assert [h1(p.state.T) for p in (alone, saved)] == pytest.approx(
            [h1(saved.state.T)] * 2, rel=1e-13
        )


@pytest.mark.parallel
def test_resuming_continues_the_history(folder):
    first = unfinished(folder / "c")
    assert not qvi.load_solution(folder / "c", thermoforming(square(12))).converged
    checkpoint = qvi.Checkpoint(folder / "c", resume=True)
    resumed = qvi.solve(thermoforming(square(12)), method="fixed_point", checkpoint=checkpoint)
    whole = qvi.solve(thermoforming(square(12)), method="fixed_point")
    assert resumed.history[:2] == first.history[:2]
    assert (resumed.iterations, resumed.work.evaluations) == (
        whole.iterations,
        whole.iterations - 1,
    )


@pytest.mark.slow
@pytest.mark.parallel
def test_a_refined_mesh_is_the_same_mesh(folder):
    unfinished(folder / "c", thermoforming(square(24)))
    checkpoint = qvi.Checkpoint(folder / "c", resume=True)
    result = qvi.solve_nested(thermoforming, square(6), 2, checkpoint=checkpoint)
    assert [record.step for record in result.history[:3]] == ["start", "fixed_point", "start"]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: thermoforming(square(13)), "another mesh: it has 169 nodes, and this one 196"),
        (lambda: thermoforming(square(12, "triangle")), "quadrilateral cells, and this one 288"),
        (lambda: thermoforming(jittered("quadrilateral", 12)), "another mesh: it spans"),
        (lambda: thermoforming(graded(square(12))), "another mesh: its nodes lie elsewhere"),
        (lambda: steep(square(12)), "another model"),
        (lambda: thermoforming(square(12), force=25.0001), "another model"),
        (lambda: thermoforming(square(12), cooling=1.0001), "another model"),
        (lambda: qvi.SemilinearVI(square(12), source=abs), "another model"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_kept(other, message, folder):
    unfinished(path := folder / "c")
    before, problem = path.read_bytes(), other()
    with pytest.raises(ValueError, match=message):
        qvi.solve(problem, checkpoint=qvi.Checkpoint(path, resume=True))
    assert path.read_bytes() == before and not problem.u.x.array.any()


@pytest.mark.parametrize("seed", range(12))
def test_any_damage_is_noticed(seed, folder):
    unfinished(path := folder / "c")
    data = bytearray(path.read_bytes())
    where = np.random.default_rng(seed).integers(len(data)) if seed > 3 else 6 * seed
    data[where] ^= 1
    data = data[:where] if seed % 4 == 3 else data
    on_first_rank(lambda: path.write_bytes(data))
    with pytest.raises(ValueError, match="damaged"):
        qvi.solve(thermoforming(square(12)), checkpoint=qvi.Checkpoint(path, resume=True))
    assert path.read_bytes() == data


def test_nothing_is_overwritten_unless_asked(folder):
    result = unfinished(path := folder / "c")
    with pytest.raises(FileExistsError, match="resume=True"):
        unfinished(path)
    with pytest.raises(FileExistsError):
        qvi.save_solution(path, result)
    with qvi.Solver(
        thermoforming(square(4)), checkpoint=qvi.Checkpoint(path, overwrite=True)
    ) as solver:
        assert solver.solve().converged and solver.solve().converged


@pytest.mark.parallel
def test_a_failed_write_leaves_the_last_checkpoint_whole(folder):
    limits, problem = resource.getrlimit(resource.RLIMIT_FSIZE), thermoforming(square(32))

    def fill_the_disk(record):
        # Open MPI may have another rank write the last one's data.
        if record.iteration == 1 and (
            WORLD.rank == WORLD.size - 1 or "Open" in MPI.get_vendor()[0]
        ):
            resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))

    try:
        with pytest.raises(OSError, match="cannot write"):
            qvi.solve(problem, checkpoint=qvi.Checkpoint(folder / "c"), monitor=fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(qvi.load_solution(folder / "c", problem).history) == 2
    assert [path.name for path in folder.iterdir()] == ["c"]


def test_a_write_that_is_cut_short_in_silence(folder, monkeypatch):
    result, write = unfinished(path := folder / "c"), disk.SharedFile.write
    before = path.read_bytes()
    monkeypatch.setattr(disk.SharedFile, "write", lambda f, at, data: write(f, at, data[:-8]))
    with pytest.raises(OSError, match="cut short"):
        qvi.save_solution(path, result, overwrite=True)
    assert path.read_bytes() == before


def test_a_name_with_a_colon_and_a_file_of_many_pieces(folder, monkeypatch):
    monkeypatch.setattr(disk, "_PIECE", 1000)
    result, problem = unfinished(path := folder / "12:30/c:1"), thermoforming(square(12))
    qvi.load_solution(path, problem)
    assert np.array_equal(gathered(problem.u), gathered(result.u))


def marked(mesh):
    """A result whose u tells each cell by its place in the input, and so any two that coincide."""
    problem = Sheet(mesh).problem(upper=0.0)
    result = qvi.solve(problem)
    size, u = mesh.topology.index_map(mesh.topology.dim).size_local, problem.u
    labels = mesh.topology.original_cell_index[:size, None] + 1.0
    u.x.array[:] = 0
    np.add.at(u.x.array, u.function_space.dofmap.list[:size], labels)
    u.x.scatter_reverse(dolfinx.la.InsertMode.add)
    u.x.scatter_forward()
    return problem, result


def two_sheets(comm, corners=(0, 1, 2)):
    grid = square(3, "triangle", MPI.COMM_SELF).geometry
    x, cells = grid.x[:, :2], cell_points(grid)[:, corners]
    return from_arrays("triangle", np.r_[cells, cells + len(x)], np.r_[x, x], comm)


def split_by_dolfinx(comm):
    mesh = jittered("hexahedron", 4, comm, shift=1e5)
    mesh.topology.create_entities(1), mesh.topology.create_entities(2)
    return dolfinx.mesh.uniform_refine(mesh)


@pytest.mark.parallel
@pytest.mark.parametrize("refinements", [0, 2])
def test_coincident_sheets_keep_their_own_values(refinements, folder):
    (_, result), (alone, _) = (
        marked(refined(two_sheets(comm), refinements)) for comm in (WORLD, MPI.COMM_SELF)
    )
    expected, alone.u.x.array[:] = alone.u.x.array.copy(), 0
    qvi.save_solution(folder / "s", result)
    qvi.load_solution(folder / "s", alone)
    assert np.array_equal(alone.u.x.array, expected)


@pytest.mark.parametrize(
    "make",
    [split_by_dolfinx, lambda comm: refined(jittered("hexahedron", 3, comm, shift=1e5), 2)],
    ids=["by DOLFINx", "by us"],
)
def test_refined_hexahedra_far_from_the_origin(make, folder):
    (_, result), (alone, _) = (marked(make(comm)) for comm in (WORLD, MPI.COMM_SELF))
    x = alone.mesh.geometry.x
    x[:] = np.nextafter(x, np.random.default_rng(0).choice([0, np.inf], x.shape))
    qvi.save_solution(folder / "s", result)
    qvi.load_solution(folder / "s", alone)
    assert h1(alone.u) == pytest.approx(h1(result.u), rel=1e-6)


def test_version_1_on_hexahedra_that_were_rounded_otherwise():
    """The file holds u = x + 2y + 4z on the same mesh, refined by DOLFINx on 2 ranks."""
    problem, _ = marked(refined(jittered("hexahedron", 3, shift=1e4), 2))
    qvi.load_solution(DATA / "hexahedra_v1.qvi", problem)
    x = problem.u.function_space.tabulate_dof_coordinates() - 1e4
    assert problem.u.x.array == pytest.approx(x @ [1, 2, 4], abs=1e-9)


def test_version_1_of_coincident_sheets_opens_only_as_it_was_written():
    """The file is from ``marked``, on one rank."""
    problem, _ = marked(two_sheets(MPI.COMM_SELF))
    expected, problem.u.x.array[:] = problem.u.x.array.copy(), 0
    with pytest.warns(UserWarning, match="in the file's order"):
        qvi.load_solution(DATA / "sheets_v1.qvi", problem)
    assert np.array_equal(problem.u.x.array, expected)

    problem, _ = marked(two_sheets(WORLD, corners=(1, 2, 0)))
    with pytest.raises(ValueError, match="as many ranks as wrote it"):
        qvi.load_solution(DATA / "sheets_v1.qvi", problem)


@pytest.mark.parametrize(
    "law",
    [
        lambda u: ufl.max_value(0, u - 4),
        lambda u: ufl.max_value(0, -u - 0.01),
        lambda u: ufl.conditional(abs(u - 1e-7) < 2e-8, 1e-7, 0.0),
    ],
    ids=["far above", "below", "only at the solution"],
)
def test_a_law_that_acts_on_few_values_tells_models_apart(law, folder):
    def model(strength):
        s = Sheet(square(8))
        F = s.F + dolfinx.fem.Constant(s.mesh, strength) * law(s.u) * s.v * ufl.dx(degree=2)
        return s.problem(F, upper=1e-7)

    qvi.solve(model(1.0), checkpoint=qvi.Checkpoint(folder / "c"))
    with pytest.raises(ValueError, match="another model"):
        qvi.solve(model(2.0), checkpoint=qvi.Checkpoint(folder / "c", resume=True))
    assert qvi.solve(model(1.0), checkpoint=qvi.Checkpoint(folder / "c", resume=True)).converged


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_knows_its_own_checkpoint(kind, folder):
    first = qvi.solve(KINDS[kind](), checkpoint=qvi.Checkpoint(folder / "c"))
    on_first_rank(lambda: None)
    if WORLD.rank == 0:
        checkpoint = qvi.Checkpoint(folder / "c", resume=True)
        again = qvi.solve(KINDS[kind](MPI.COMM_SELF), checkpoint=checkpoint)
        assert again.history[: first.iterations] == first.history[:-1]


@pytest.mark.parallel
@pytest.mark.parametrize("version", [1, 2])
def test_every_version_still_resumes(version, folder):
    """The files are from ``unfinished``, on 2 ranks."""
    data = (DATA / f"checkpoint_v{version}.qvi").read_bytes()
    on_first_rank(lambda: (folder / "c").write_bytes(data))
    problem = thermoforming(square(12))
    saved = qvi.load_solution(folder / "c", problem)
    assert (saved.reason, len(saved.history)) == ("max_it", 3)
    assert integral(problem.u) == pytest.approx(integral(unfinished(folder / "new").u), abs=1e-6)
    assert qvi.solve(problem, checkpoint=qvi.Checkpoint(folder / "c", resume=True)).iterations > 2


def test_a_later_version_is_refused(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 99)
        unfinished(folder / "c")
    with pytest.raises(ValueError, match="version 99"):
        qvi.load_solution(folder / "c", thermoforming(square(12)))


@pytest.mark.parallel
def test_a_checkpoint_of_oblique_contact_from_an_earlier_release_resumes(folder):
    data = (DATA / "contact_v4.qvi").read_bytes()
    on_first_rank(lambda: (folder / "c").write_bytes(data))
    b = bodies.Body(square(4, "triangle"))
    F = (ufl.inner(ufl.sym(ufl.grad(b.u)), ufl.grad(b.v)) + ufl.div(b.u) * ufl.div(b.v)) * ufl.dx
    bcs = [b.hold(b.top, [0.02, -0.03]), b.hold(b.sides[0], 0.02, 0)]
    contact = qvi.Contact(0.05 * (b.x[0] - 0.5) ** 2, b.bottom, [0.9, -1.0])
    problem = qvi.Problem(F, b.u, bcs=bcs, upper=[0.025, None], contact=contact)
    qvi.solve(problem, checkpoint=qvi.Checkpoint(folder / "c", resume=True))
    assert WORLD.allreduce(np.abs(owned(b.u)).sum()) == pytest.approx(0.9016027912582996)
