"""Checkpoints and saved solutions, which open on any number of ranks."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._files.archive import VERSION, Archive, Contents, read_header, read_stored_mesh
from dolfinx_qvi._files.claims import claimed
from dolfinx_qvi._files.fingerprint import fixed_probes, probe_near, same_model
from dolfinx_qvi._files.logbook import FileLogbook
from dolfinx_qvi._files.stored_mesh import StoredMesh, identity
from dolfinx_qvi._mesh.tags import Tags, checked_tags
from dolfinx_qvi._outer.monitor import Level, Record
from dolfinx_qvi._outer.verdict import CONVERGED
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._qvi.store import Logbook, Save, Store, Stored
from dolfinx_qvi._runtime import signals


class Checkpoint(Stored):
    """A file that a solver replaces after each outer step, or a run after each of its own.

    While the solver runs, SIGTERM ends it with the reason "interrupted", and the file holds the
    last complete step.

    Args:
        path: The file, which all ranks must be able to reach.
        resume: Continue from the file if there is one. One that is damaged, or belongs to another
            mesh or model, raises ``ValueError`` and is left as it is.
        overwrite: Replace an existing file without reading it.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, resume: bool = False, overwrite: bool = False
    ) -> None:
        self._store: _FileStore = _FileStore(Path(path), resume, overwrite)

    @property
    def path(self) -> Path:
        """The file."""
        return self._store.path

    @path.setter
    def path(self, path: Path) -> None:
        self._store.path = Path(path)


@dataclass
class _FileStore(Store):
    path: Path
    resume: bool
    overwrite: bool

    def will_resume(self, comm: MPI.Comm) -> bool:
        if self.resume and comm.bcast(self.path.exists()):
            return bool(read_header(comm, self.path)[0]["history"])
        refuse_existing(comm, self.path, self.overwrite, "resume=True or overwrite=True")
        return False

    def open(self, H: QVIMap) -> tuple[list[Record], Save]:
        history, file = self.take_over(H)
        return history, file.save

    def take_over(self, H: QVIMap) -> tuple[list[Record], "_OpenFile"]:
        resumes, archive = self.will_resume(H.comm), _archive(self.path, H.problem)
        history = []
        if self.resume and H.comm.bcast(self.path.exists()):
            contents = archive.read()
            self._require_same_model(H, contents)
            if resumes or "mesh" in contents.header:  # Its guess comes from the mesh before.
                history = _load(archive, contents).history
                H.refresh()
        # From here on the file is this run's own, for later solves too.
        self.resume, self.overwrite = False, True
        return history, _OpenFile(H, archive)

    def logbook(self, H: QVIMap, kind: str, functions: Mapping[str, fem.Function]) -> Logbook:
        self.will_resume(H.comm)
        resumes = self.resume and H.comm.bcast(self.path.exists())
        return FileLogbook(self.path, H, kind, functions, resumes=resumes)

    def journal(self, mesh: Mesh, tags: Tags) -> "_Journal":
        return _Journal(self, mesh, tags)

    def _require_same_model(self, H: QVIMap, contents: Contents) -> None:
        if run := contents.header.get("run"):
            raise ValueError(
                f"{self.path} is the checkpoint of {run['kind']}, and not of one solve. To use it "
                "as an initial guess, call load_solution."
            )
        model = fixed_probes(H, contents.keys, version := contents.header["version"])
        if version > 1:
            model += probe_near(H, contents.keys, contents.values)
        if not same_model(contents.header["model"], model):
            raise ValueError(
                f"{self.path} belongs to another model: the forms, bounds or data differ. "
                "To use it as an initial guess, call load_solution."
            )


class _OpenFile:
    """Writes the iterates of one problem, with its fingerprint."""

    def __init__(self, H: QVIMap, archive: Archive) -> None:
        self._H, self.archive = H, archive
        self._model = fixed_probes(H, archive.keys, VERSION)

    def header(self, records: list[Record], reason: str) -> dict[str, Any]:
        iterate = {name: owned(f) for name, f in self.archive.functions.items()}
        return _header(
            records, reason, self._model + probe_near(self._H, self.archive.keys, iterate)
        )

    def save(self, records: list[Record], reason: str) -> None:
        self.archive.write(self.header(records, reason))


class _Journal(Store):
    """The checkpoint of an adaptive solve. It holds the present mesh, and the levels before it."""

    def __init__(self, checkpoint: _FileStore, mesh: Mesh, tags: Tags) -> None:
        self._checkpoint, self._origin, path = checkpoint, identity(mesh, tags), checkpoint.path
        self._last: tuple[Archive, dict[str, Any], StoredMesh] | None = None
        self.saved: tuple[Mesh, Tags, list[Level]] | None = None
        checkpoint.will_resume(mesh.comm)
        if checkpoint.resume and mesh.comm.bcast(path.exists()):
            header, stored = read_stored_mesh(mesh.comm, path)
            if header.get("origin") != self._origin:
                raise ValueError(f"{path} is no checkpoint of a solve from this mesh and its tags")
            self.saved = *stored.build(mesh.comm), _levels(header["earlier"])

    def at(self, tags: Tags, levels: Sequence[Level]) -> "_Journal":
        self._tags, self._earlier, self._last, self.saved = tags, [*map(asdict, levels)], None, None
        return self

    def finish(self, result: Result) -> None:
        if self._last and self._last[0].functions["u"] is result.u:
            archive, header, mesh = self._last
            archive.write(header | {"reason": result.reason} | _accuracy(result), mesh)

    def open(self, H: QVIMap) -> tuple[list[Record], Save]:
        history, file = self._checkpoint.take_over(H)
        mesh = StoredMesh.of(H.problem.mesh, self._tags, {})

        def save(records: list[Record], reason: str) -> None:
            # A level that is solved is not yet the answer.
            header = file.header(records, "running" if reason in CONVERGED else reason)
            header |= {"origin": self._origin, "earlier": self._earlier}
            file.archive.write(header, mesh)
            self._last = file.archive, header, mesh

        return history, save


@dataclass(frozen=True)
class SavedSolution:
    """What a file says about the iterate that it holds.

    Attributes:
        converged: Whether the iterate solved its problem.
        reason: As in :class:`Result`, or "running" for a solve that had not ended.
        history: The records up to the iterate.
        discretization_error: That of an adaptive solve which has ended, or ``None``.
        levels: Likewise its levels, or none.
    """

    converged: bool
    reason: str
    history: list[Record] = field(repr=False)
    discretization_error: float | None = field(default=None, repr=False)
    levels: list[Level] = field(default_factory=list, repr=False)


@signals.held()
def save_solution(path: str | os.PathLike[str], result: Result, *, overwrite: bool = False) -> None:
    """Save u, the state and the history, for :func:`load_solution`. Collective.

    The result of :func:`solve_adaptive` takes its mesh and tags along, for :func:`read_mesh`.
    """
    comm, path = result.u.function_space.mesh.comm, Path(path)
    with claimed(comm, path):
        refuse_existing(comm, path, overwrite)
        write_solution(path, result, {})


def write_solution(path: Path, result: Result, tag_names: dict[str, int]) -> None:
    """The same, with the names of the tags."""
    archive = Archive(path, result.u, result.state)
    header, mesh = _header(result.history, result.reason, []), None
    if result.discretization_error is not None:
        own = result.u.function_space.mesh
        tags = checked_tags(own, cell_tags=result.cell_tags, facet_tags=result.facet_tags)
        header, mesh = header | _accuracy(result), StoredMesh.of(own, tags, tag_names)
    archive.write(header, mesh)


@signals.held()
def load_solution(path: str | os.PathLike[str], problem: Problem) -> SavedSolution:
    """Put a saved solution or checkpoint into the problem's u and state. Collective.

    The mesh and the spaces must be the same, but not the data or the number of ranks.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    archive = _archive(Path(path), problem)
    saved = _load(archive, archive.read())
    Statement(problem).notes.solved_to = saved.history[-1].residual_norm if saved.converged else 0.0
    return saved


def refuse_existing(
    comm: MPI.Comm, path: Path, overwrite: bool, remedy: str = "overwrite=True"
) -> None:
    """Raise on every rank if the file exists and may not be replaced."""
    if not overwrite and comm.bcast(path.exists()):
        raise FileExistsError(f"{path} exists already: pass {remedy}")


def _archive(path: Path, problem: Problem) -> Archive:
    return Archive(path, problem.u, problem.state and problem.state.T)


def _header(history: list[Record], reason: str, model: Any) -> dict[str, Any]:
    return {"reason": reason, "history": [asdict(record) for record in history], "model": model}


def _accuracy(result: Result) -> dict[str, Any]:
    levels = [*map(asdict, result.levels)]
    return {"discretization_error": result.discretization_error, "levels": levels}


def _levels(rows: list[dict[str, Any]]) -> list[Level]:
    return [Level(**row) for row in rows]


def _load(archive: Archive, contents: Contents) -> SavedSolution:
    for name, f in archive.functions.items():
        load(f, contents.values[name])
    header, reason = contents.header, contents.header["reason"]
    history = [Record(**record) for record in header["history"]]
    accuracy = header.get("discretization_error"), _levels(header.get("levels", []))
    return SavedSolution(reason in CONVERGED, reason, history, *accuracy)
