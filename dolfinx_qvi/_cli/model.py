"""The model and the mesh that the command line names."""

import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from dolfinx_qvi import cases
from dolfinx_qvi._cli.settings import interpreted
from dolfinx_qvi._errors import require_count
from dolfinx_qvi._files.meshes import READERS as MESH_READERS
from dolfinx_qvi._files.meshes import TaggedMesh
from dolfinx_qvi._files.mould import READERS, Mould
from dolfinx_qvi._forming import forming
from dolfinx_qvi._mesh.refinement import Refinement, require_room_to_refine
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime.capacity import require_capacity
from dolfinx_qvi._runtime.failures import collective

CASES: dict[str, tuple[Callable[..., Problem], str]] = {
    "thermoforming": (cases.thermoforming, "quadrilateral"),
    "steep": (cases.steep, "quadrilateral"),
    "known-solution": (cases.known_solution, "interval"),
    "multiple-solutions": (cases.multiple_solutions, "interval"),
    "semilinear": (cases.semilinear, "interval"),
}
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_DEFAULT_N = {1: 2000, 2: 128, 3: 32}
ADAPTIVE_N = {1: 8, 2: 8, 3: 4}  # Enough to show a shape. The estimate asks for the rest.
MOULD_OPTIONS = "surface", "scale", "outside", "up", "columns"
_TAGS = "cell_tags", "facet_tags"
# The coarsest level keeps this many cells in all, to show the shape, and on each rank.
_COARSEST, _COARSEST_PER_RANK = 256, 64


class Model:
    """A ``make_problem`` with its parameters.

    Attributes:
        cell: The kind of cell that it gets unless the user chooses one.
        parameters: What it is called with.
        problem: The last problem made.
    """

    def __init__(self, comm: MPI.Comm, case: str, parameters: dict[str, Any]) -> None:
        self._case = case
        self.problem: Problem | None = None
        with collective(comm):
            self._make, self.cell = CASES.get(case) or (self._load(Path(case)), "quadrilateral")
        if case == "thermoforming" and isinstance(parameters.get("mould"), Mould):
            self._make = forming
        accepted = list(inspect.signature(self._make).parameters.values())[1:]
        self._named = {
            p.name: p for p in accepted if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        self._takes_any = any(p.kind == p.VAR_KEYWORD for p in accepted)
        self._require(parameters.keys())
        defaults = {name: parameter.default for name, parameter in self._named.items()}
        self.parameters = {n: interpreted(n, v, defaults.get(n)) for n, v in parameters.items()}

    def default(self, name: str) -> Any:
        """That of a parameter, or ``None``. Raises unless the model takes it."""
        self._require({name})
        default = self._named[name].default if name in self._named else None
        return None if default is inspect.Parameter.empty else default

    def take_tags(self, tagged: TaggedMesh) -> dict[str, Any]:
        """The tags that the model asks for by name."""
        if "tag_names" in self._named:
            self.parameters["tag_names"] = tagged.tag_names
        tags = {name: getattr(tagged, name) for name in _TAGS if name in self._named}
        for name, value in tags.items():
            if value is None and self._named[name].default is inspect.Parameter.empty:
                raise ValueError(f"{self._case} needs {name}, but the mesh has no such groups")
        return tags

    def __call__(self, mesh: dolfinx.mesh.Mesh, **tags: Any) -> Problem:
        """The problem on a mesh. The keywords are tags, or replace parameters."""
        with self._blaming():
            self.problem = self._make(mesh, **self.parameters | tags)
        return self.problem

    def _require(self, names: Iterable[str]) -> None:
        if (unknown := {*names} - self._named.keys()) and not self._takes_any:
            raise ValueError(
                f"{self._case} has no parameter {', '.join(sorted(unknown))}. "
                f"It has: {', '.join(self._named) or 'none'}."
            )

    def _load(self, path: Path) -> Callable[..., Problem]:
        if not path.is_file():
            raise FileNotFoundError(
                f"{path} is neither a built-in case ({', '.join(CASES)}) nor an existing file"
            )
        if path.suffix.lower() != ".py":
            raise ValueError(f"{path} cannot be the CASE. {_advice(path.suffix.lower())}")
        module = sys.modules["_qvi_model"] = types.ModuleType("_qvi_model")
        module.__file__ = str(path.resolve())
        sys.path.append(str(path.resolve().parent))
        with self._blaming():
            exec(compile(path.read_bytes(), self._case, "exec"), vars(module))
        if not callable(getattr(module, "make_problem", None)):
            raise ValueError(f"{path} does not define make_problem(mesh, **parameters)")
        return module.make_problem

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        """Name the line of the user's file that an error came through."""
        try:
            yield
        except (Exception, SystemExit) as error:
            if self._case in CASES:
                raise
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == self._case]
            where = self._case + "".join(lines[-1:])
            raise ValueError(f"{where}: {type(error).__name__}: {error}") from error


def _advice(suffix: str) -> str:
    """What to do with a file that is given in place of a model."""
    if suffix in READERS:
        return "It is a mould, and so is --mould: give only one."
    if suffix in MESH_READERS or suffix == ".qvi":
        return "It is a mesh: give it with --mesh, after a case, a mould or a Python file."
    return (
        f"Export a mould as STL, or in another format that is read ({', '.join(READERS)}). "
        "Give a sheet's mesh with --mesh. The name of a Python model must end in .py."
    )


def unit_mesh(
    comm: MPI.Comm, cell: str, n: int | None, refinements: int, *, nested: bool
) -> tuple[TaggedMesh, int]:
    """The coarsest useful mesh that refines to the one asked for, and how often it must."""
    dimension = CELLS[cell]
    n = _DEFAULT_N[dimension] if n is None else n
    require_count("--n", n, 1)
    require_capacity(comm, (n * 2 ** min(refinements, 64) + 1) ** dimension, dimension)
    # Refined tetrahedra are other ones than those of a finer cube. Intervals have no need.
    if nested and cell not in ("interval", "tetrahedron"):
        least = max(_COARSEST, _COARSEST_PER_RANK * comm.size)
        while n % 2 == 0 and (n // 2) ** dimension >= least:
            n, refinements = n // 2, refinements + 1
    if dimension == 1:
        mesh = dolfinx.mesh.create_unit_interval(comm, n)
    else:
        create = (
            dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
        )
        mesh = create(comm, *[n] * dimension, dolfinx.mesh.CellType[cell])
    return TaggedMesh(mesh, None, None, {}), refinements


def spread_under(mesh: dolfinx.mesh.Mesh, mould: Mould) -> None:
    """Stretch the unit square over the rectangle that the mould spans, or the interval along it."""
    if (dimension := mesh.geometry.dim) == 3:
        raise ValueError("a sheet over --mould needs triangles or quadrilaterals")
    (low, high), x = mould.extent[:, :dimension], mesh.geometry.x[:, :dimension]
    x[:] = (1 - x) * low + x * high


def refined(tagged: TaggedMesh, times: int) -> TaggedMesh:
    """The mesh and its tags, with the edges halved so often."""
    require_room_to_refine(tagged.mesh, times)
    for _ in range(times):
        step = Refinement(tagged.mesh)
        cells, facets = (tags and step.tags(tags) for tags in (tagged.cell_tags, tagged.facet_tags))
        tagged = TaggedMesh(step.mesh, cells, facets, tagged.tag_names)
    return tagged
