"""The checkpoint of a run, which holds its last step."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dolfinx import fem

from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._files.archive import VERSION, Archive, read_header
from dolfinx_qvi._files.fingerprint import Fields, Fingerprint, fixed_probes, probe_near, same_model
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._qvi.store import Logbook


class FileLogbook(Logbook):
    """That of a run of this ``kind``. Unless it ``resumes``, it does not read the file."""

    def __init__(
        self,
        path: Path,
        H: QVIMap,
        kind: str,
        functions: Mapping[str, fem.Function],
        *,
        resumes: bool,
    ) -> None:
        self._path, self._H, self._kind, self._resumes = path, H, kind, resumes
        state = H.problem.state
        self._archive = Archive(path, H.problem.u, state and state.T, functions)
        self._saved: tuple[Fields, Fingerprint] = {}, []

    def read(self) -> dict[str, Any] | None:
        if not self._resumes:
            return None
        header, _ = read_header(self._H.comm, self._path)
        if (kind := header.get("run", {}).get("kind", "one solve")) != self._kind:
            raise ValueError(
                f"{self._path} is the checkpoint of {kind}, and not of {self._kind}. To start from "
                "its solution, call load_solution."
            )
        contents = self._archive.read()
        for name, f in self._archive.functions.items():
            load(f, contents.values[name])
        self._saved = contents.keys, header["model"]
        return header["run"]

    def require_same_model(self) -> None:
        if not same_model(self._saved[1], self._model(self._saved[0])):
            raise ValueError(
                f"{self._path} belongs to another model: the forms, bounds or data differ. Data "
                "that change during the run must be named in data or in previous."
            )

    def write(self, notes: Callable[[], dict[str, Any]], result: Result | None) -> None:
        run = {"kind": self._kind, **notes()}
        reason, history = (result.reason, result.history) if result else ("running", [])
        header = {"reason": reason, "history": [*map(asdict, history)], "run": run}
        self._archive.write(header | {"model": self._model(self._archive.keys)})

    def _model(self, keys: Fields) -> Fingerprint:
        H, unknowns = self._H, self._archive.unknowns
        keys = {name: keys[name] for name in unknowns}
        H.refresh()
        iterate = {name: owned(f) for name, f in unknowns.items()}
        return fixed_probes(H, keys, VERSION) + probe_near(H, keys, iterate)
