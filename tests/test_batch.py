"""Batch jobs: tasks that MPI has not joined, two jobs in one folder, and the job's memory."""

import json
import os
import threading
import warnings

import pytest
from support import WORLD, cli, square, started

import dolfinx_qvi as qvi
from dolfinx_qvi._cli.main import main
from dolfinx_qvi._files import claims
from dolfinx_qvi._files.disk import drafts
from dolfinx_qvi._runtime import capacity, launcher, memory, notices

serial = pytest.mark.serial
SRUN = {"SLURM_STEP_ID": "0", "SLURM_NTASKS": "8", "SLURM_STEP_NUM_TASKS": "8"}
HYDRA = {"PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"}


@pytest.fixture
def launched(monkeypatch):
    """Sets the variables of a launcher, in place of any that this process has."""
    for name in [name for name in os.environ if name.startswith(("SLURM", "PMI", "OMPI_COMM"))]:
        monkeypatch.delenv(name)
    return lambda variables: [monkeypatch.setenv(*item) for item in variables.items()]


def solve(out, *words):
    return main(["solve", "semilinear", "--n", "8", "--out", str(out), *words])


@serial
@pytest.mark.parametrize(
    ("variables", "words"),
    [
        (SRUN, ["srun has started 8 tasks", "--mpi=pmix"]),
        (SRUN | {"PMI_SIZE": "8"}, ["srun has started 8 tasks", "--mpi=pmix"]),
        (SRUN | HYDRA, ["4 tasks", "Use the mpiexec of"]),
        ({"OMPI_COMM_WORLD_SIZE": "3"}, ["3 tasks", "Use the mpiexec of"]),
    ],
)
def test_the_command_refuses_separate_copies(variables, words, launched, tmp_path, capsys):
    launched(variables)
    assert solve(tmp_path / "out") == 2 and not (tmp_path / "out").exists()
    printed = capsys.readouterr().err
    assert all(word in printed for word in words)


@serial
@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "8"},
        SRUN | {"SLURM_STEP_NUM_TASKS": "1"},
        SRUN | {"SLURM_PTY_PORT": "4000"},
        SRUN | HYDRA | {"PMI_SIZE": "1"},
        SRUN | {"DOLFINX_QVI_SEPARATE_TASKS": "1"},
    ],
    ids=["a batch script", "one task", "a shell", "mpiexec -n 1", "a sweep"],
)
def test_one_rank_that_is_meant_to_be_alone(variables, launched):
    launched(variables)
    assert launcher.separate_copies() is None


@pytest.mark.parallel
def test_a_script_is_warned_once_unless_its_ranks_are_joined(launched, monkeypatch):
    launched(SRUN)
    monkeypatch.setattr(notices, "_told", set())
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", UserWarning)
        for _ in range(2):
            assert qvi.solve(qvi.cases.thermoforming(square(4))).converged
    assert sum("--mpi=pmi2" in str(w.message) for w in told) == (WORLD.size == 1)


def unsupported(*_):
    raise OSError(38, "Function not implemented")


def as_another_job(path):
    """The system's locks belong to an open file, so this one competes with the process's others."""
    path.parent.mkdir(exist_ok=True)
    file = path.with_name(f".{path.name}.lock").open("ab")
    claims.fcntl.flock(file, claims.fcntl.LOCK_EX)
    return file


@pytest.mark.parallel
def test_a_folder_in_use_is_refused_on_all_ranks_and_left_alone(folder, capsys):
    out = folder / "out"
    assert solve(out) == 0
    before = (out / "summary.json").read_bytes()
    other = as_another_job(out / "run") if WORLD.rank == 0 else None
    assert solve(out, "--overwrite") == 2 and (out / "summary.json").read_bytes() == before
    assert "another job is writing" in WORLD.bcast(capsys.readouterr().err)
    WORLD.Barrier()
    if other:
        other.close()  # As when it is killed, the file stays.
    assert solve(out, "--overwrite") == 0
    WORLD.Barrier()
    assert not list(out.glob(".*"))


@serial
def test_a_writer_waits_for_another_and_then_respects_its_file(tmp_path):
    result, path = qvi.solve(qvi.cases.thermoforming(square(4))), tmp_path / "a.xdmf"
    for write in qvi.write_fields, qvi.save_solution:
        other = as_another_job(path)
        finish = threading.Timer(0.2, lambda file=other: (path.write_text("theirs"), file.close()))
        finish.start()
        with pytest.raises(FileExistsError):
            write(path, result)
        assert path.read_text() == "theirs"
        path.unlink()


@serial
@pytest.mark.parametrize("has_locks", [True, False])
def test_only_drafts_whose_job_is_surely_gone_are_removed(has_locks, tmp_path, monkeypatch):
    if not has_locks:
        monkeypatch.setattr(claims.fcntl, "flock", unsupported)
    same, other = (tmp_path / f".{name}.{32 * 'f'}.partial" for name in ("a", "a.b"))
    same.mkdir(), other.mkdir()
    with drafts(WORLD, tmp_path / "a") as draft:
        (draft / "a").write_text("new")
    assert {*tmp_path.iterdir()} == {tmp_path / "a", other, *[same] * (not has_locks)}


@serial
def test_a_job_that_gets_no_lock_leaves_anothers_alone(tmp_path, monkeypatch):
    (tmp_path / "secret").touch(0o600)
    (tmp_path / ".b.lock").symlink_to(tmp_path / "secret")
    with claims.claimed(WORLD, tmp_path / "b") as alone:
        assert not alone and (tmp_path / "secret").stat().st_mode & 0o777 == 0o600
    with as_another_job(tmp_path / "a"):
        monkeypatch.setattr(claims.fcntl, "flock", unsupported)
        with claims.claimed(WORLD, tmp_path / "a") as alone:
            assert not alone
        assert (tmp_path / ".a.lock").exists()


@serial
def test_a_series_that_another_has_replaced_does_not_mix_with_it(tmp_path):
    result, path = qvi.solve(qvi.cases.thermoforming(square(4))), tmp_path / "a.xdmf"
    first, second = (qvi.TimeSeries(path, overwrite=True) for _ in range(2))
    first.write(result), second.write(result)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(OSError, match="replaced"):
        first.write(result)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@serial
@pytest.mark.slow
def test_copies_that_no_variable_betrays_leave_one_whole_result(tmp_path):
    words = "-m", "dolfinx_qvi", "solve", "thermoforming", "--n", 100, "--resume", "--overwrite"
    with started(*words, cwd=tmp_path) as a, started(*words, cwd=tmp_path) as b:
        for job in a, b:
            printed = job.communicate(timeout=300)[0]
            assert job.returncode == 0 or "another job is writing" in printed, printed
    out = tmp_path / "results/thermoforming"
    assert json.loads((out / "summary.json").read_text())["converged"] and not [*out.glob(".*")]
    assert "0.407042836" in cli(*words[3:], cwd=tmp_path)


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Makes a mock of Linux's tree, from this process's groups and the files of each group."""

    def mock(own, files):
        files = {f"sys/{name}": text for name, text in files.items()} | {"proc/self/cgroup": own}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
        monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "sys")

    return mock


MB = 10**6
TREES = {
    "Docker": ("0::/", {"memory.max": 100 * MB, "memory.stat": f"anon {30 * MB}"}),
    "Docker, version 1": (
        "4:memory:/docker/abc",
        {"memory/memory.limit_in_bytes": 100 * MB, "memory/memory.stat": f"total_rss {30 * MB}"},
    ),
    "Slurm": (
        "0::/slurm/job/step/task",
        {
            "memory.stat": f"anon {900 * MB}",
            "slurm/memory.max": 500 * MB,
            "slurm/job/memory.max": 100 * MB,
            "slurm/job/memory.stat": f"anon {30 * MB}\nfile {60 * MB}",
            "slurm/job/step/task/memory.max": "max",
            "slurm/neighbour/memory.max": MB,
        },
    ),
    "Slurm, version 1": (
        "5:cpu:/neighbour\n4:hugetlb,memory:/job/step\n0::/",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/neighbour/memory.limit_in_bytes": MB,
            "memory/job/memory.limit_in_bytes": 100 * MB,
            "memory/job/memory.stat": f"rss 0\ntotal_rss {30 * MB}",
        },
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("tree", TREES)
def test_the_memory_is_that_of_the_jobs_own_group(tree, cgroups):
    cgroups(*TREES[tree])
    assert capacity.machine_memory() == 100 * MB
    assert capacity.MemoryGauge(WORLD).spare() == pytest.approx(70 * MB)
    with pytest.raises(ValueError, match=r"too large for the memory.*this job has 0\.1 GB"):
        capacity.require_capacity(WORLD, 513**2, 2)


@pytest.mark.parallel
def test_ranks_with_limits_of_their_own_add_them_up_to_that_of_the_job(cgroups):
    own = f"job/task{WORLD.rank}"
    cgroups(f"0::/{own}", {"job/memory.max": 250 * MB, f"{own}/memory.max": 100 * MB})
    assert capacity._job_memory(WORLD) == min(100 * WORLD.size, 250) * MB
