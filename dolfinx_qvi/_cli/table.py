"""The file steps.csv, with a row for each step of a run."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_qvi._files.disk import drafts
from dolfinx_qvi._runtime.failures import collective

VERSION = 1


class Table:
    """That for the parameter ``name``. Its methods are collective.

    Attributes:
        rows: Those so far, by column.
    """

    def __init__(self, comm: MPI.Comm, path: Path, name: str, *, resume: bool) -> None:
        self._comm, self._path, self._name = comm, path, name
        rows = []
        with collective(comm):
            if resume and comm.rank == 0 and path.exists():
                with path.open(newline="", encoding="utf-8") as file:
                    rows = list(csv.DictReader(file))
                if any(not row.get(name) for row in rows):
                    raise ValueError(f"{path} is damaged, or is no table of steps in {name}")
        self.rows: list[dict[str, Any]] = comm.bcast(rows)

    def add(self, summary: dict[str, Any], sign: float, outdated: Sequence[Path]) -> None:
        """Put in a step, in place of any that lie as far in the direction of the sign."""
        row = {self._name: summary["parameter"]}
        row |= {k: v for k, v in _columns(summary).items() if k not in row}
        self.add_row(row, sign, outdated)

    def add_row(self, row: dict[str, Any], sign: float, outdated: Sequence[Path]) -> None:
        """The same, with any columns."""
        value = row[self._name]
        while self.rows and sign * (float(self.rows[-1][self._name]) - value) >= 0:
            self.rows.pop()
        self.rows.append(row)
        with drafts(self._comm, self._path, outdated) as folder:
            if self._comm.rank == 0:
                with (folder / self._path.name).open("w", newline="", encoding="utf-8") as file:
                    writer = csv.DictWriter(file, list(self.rows[-1]))
                    writer.writeheader()
                    writer.writerows(self.rows)


def _columns(summary: dict[str, Any]) -> dict[str, Any]:
    columns = _entries("integral_u", summary["integrals_u"])
    columns |= {name: summary[name] for name in ("max_u", "active_nodes")}
    if summary["integral_state"] is not None:
        columns["integral_state"] = summary["integral_state"]
    for i, contact in enumerate(summary["contacts"]):
        columns |= _entries(f"contact_{i}_force", contact["force"])
        columns |= {f"contact_{i}_{name}": contact[name] for name in ("area", "max_pressure")}
    for i, force in enumerate(summary["reactions"]):
        columns |= {} if force is None else _entries(f"reaction_{i}", force)
    work = summary["work"]
    solves = work["obstacle_steps"] + work["state_steps"]
    return columns | {"iterations": summary["iterations"], "linear_solves": solves}


def _entries(name: str, values: Any) -> dict[str, float]:
    if not isinstance(values, list):
        return {name: values}
    if len(values) == 1:
        return _entries(name, values[0])
    return {k: v for i, own in enumerate(values) for k, v in _entries(f"{name}_{i}", own).items()}
