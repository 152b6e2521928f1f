"""Checkpoints and saved solutions, which open on any number of ranks."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._files.archive import VERSION, Archive, Contents, read_header
from dolfinx_qvi._files.fingerprint import fixed_probes, probe_near, same_model
from dolfinx_qvi._fixed_point.monitor import Record
from dolfinx_qvi._fixed_point.verdict import CONVERGED
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._solver.qvi_map import QVIMap
from dolfinx_qvi._solver.result import Result
from dolfinx_qvi._solver.solver import Save


class Checkpoint:
    """A file that a solver replaces after each outer step.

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
        self.path = Path(path)
        self._resume, self._overwrite = resume, overwrite

    def _will_resume(self, comm: MPI.Comm) -> bool:
        """Whether there is an iterate to continue from. Raises if the file is in the way."""
        if self._resume and comm.bcast(self.path.exists()):
            return bool(read_header(comm, self.path)[0]["history"])
        refuse_existing(comm, self.path, self._overwrite, "resume=True or overwrite=True")
        return False

    def _open(self, H: QVIMap) -> tuple[list[Record], Save]:
        resumes, archive = self._will_resume(H.comm), _archive(self.path, H.problem)
        history = []
        if self._resume and H.comm.bcast(self.path.exists()):
            contents = archive.read()
            self._require_same_model(H, contents)
            if resumes:
                history = _load(archive, contents).history
                H.refresh()
        # From here on the file is this run's own, for later solves too.
        self._resume, self._overwrite = False, True
        model = fixed_probes(H, archive.keys, VERSION)

        def save(records: list[Record], reason: str) -> None:
            iterate = {name: owned(f) for name, f in archive.functions.items()}
            archive.write(_header(records, reason, model + probe_near(H, archive.keys, iterate)))

        return history, save

    def _require_same_model(self, H: QVIMap, contents: Contents) -> None:
        model = fixed_probes(H, contents.keys, version := contents.header["version"])
        if version > 1:
            model += probe_near(H, contents.keys, contents.values)
        if not same_model(contents.header["model"], model):
            raise ValueError(
                f"{self.path} belongs to another model: the forms, bounds or data differ. "
                "To use it as an initial guess, call load_solution."
            )


@dataclass(frozen=True)
class SavedSolution:
    """What a file says about the iterate that it holds.

    Attributes:
        converged: Whether the iterate solved its problem.
        reason: As in :class:`Result`, or "running" for a solve that had not ended.
        history: The records up to the iterate.
    """

    converged: bool
    reason: str
    history: list[Record] = field(repr=False)


@signals.held()
def save_solution(path: str | os.PathLike[str], result: Result, *, overwrite: bool = False) -> None:
    """Save u, the state and the history, for :func:`load_solution`. Collective."""
    refuse_existing(result.u.function_space.mesh.comm, Path(path), overwrite)
    archive = Archive(Path(path), {"u": result.u, "state": result.state})
    archive.write(_header(result.history, result.reason, []))


@signals.held()
def load_solution(path: str | os.PathLike[str], problem: Problem) -> SavedSolution:
    """Put a saved solution or checkpoint into the problem's u and state. Collective.

    The mesh and the spaces must be the same, but not the data or the number of ranks.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    archive = _archive(Path(path), problem)
    saved = _load(archive, archive.read())
    problem._solved_to = saved.history[-1].residual_norm if saved.converged else 0.0
    return saved


def refuse_existing(
    comm: MPI.Comm, path: Path, overwrite: bool, remedy: str = "overwrite=True"
) -> None:
    """Raise on every rank if the file exists and may not be replaced."""
    if not overwrite and comm.bcast(path.exists()):
        raise FileExistsError(f"{path} exists already: pass {remedy}")


def _archive(path: Path, problem: Problem) -> Archive:
    return Archive(path, {"u": problem.u, "state": problem.state and problem.state.T})


def _header(history: list[Record], reason: str, model: Any) -> dict[str, Any]:
    return {"reason": reason, "history": [asdict(record) for record in history], "model": model}


def _load(archive: Archive, contents: Contents) -> SavedSolution:
    for name, f in archive.functions.items():
        load(f, contents.values[name])
    reason, history = contents.header["reason"], contents.header["history"]
    return SavedSolution(reason in CONVERGED, reason, [Record(**record) for record in history])
