"""Reads the triangles that a 3MF file builds, in millimetres.

trimesh's reader would need lxml and networkx, which the package does not depend on.
"""

import posixpath
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from urllib.parse import unquote
from xml.parsers import expat

import numpy as np

from dolfinx_qvi._files.formats.slicers import SETTINGS, Roles
from dolfinx_qvi._files.formats.source import integers, numbers, require_memory
from dolfinx_qvi._files.formats.surfaces import Surface
from dolfinx_qvi._runtime.parallel import Array

_MILLIMETRES = {
    "micron": 1e-3,
    "millimeter": 1.0,
    "centimeter": 10.0,
    "inch": 25.4,
    "foot": 304.8,
    "meter": 1e3,
}
_HARMLESS = "/production/", "/material/"  # The extensions that add no other kind of geometry.
_NO_PARTS = "support", "solidsupport", "other"  # Slicers give their modifiers the last type.
_IDENTITY = "1 0 0 0 1 0 0 0 1 0 0 0"
_TRIANGLE_BYTES = 72
_REMEDY = "Export it again, or as STL"
# What zipfile raises for damage, for a password, and for a compression that it does not know.
_ZIP_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError


@dataclass(frozen=True)
class _Use:
    """An object of a model, moved by a matrix whose last row is the shift."""

    model: str
    number: str
    matrix: Array


@dataclass
class _Object:
    """The numbers of a mesh as text, and the other objects that this one is made of."""

    is_part: bool = True
    vertices: list[str] = field(default_factory=list)
    faces: list[str] = field(default_factory=list)
    uses: list[_Use] = field(default_factory=list)


class _Model:
    """One XML file of the archive. Its build is the object without a number."""

    def __init__(self, name: str) -> None:
        self.unit, self.objects = 1.0, {"": _Object()}
        self._name, self._open = name, _Object()

    def start(self, tag: str, values: dict[str, str]) -> None:
        """Take in an element."""
        match tag.rpartition(":")[2]:
            case "vertex":
                self._open.vertices += values["x"], values["y"], values["z"]
            case "triangle":
                self._open.faces += values["v1"], values["v2"], values["v3"]
            case "object":
                self._open = _Object(values.get("type") not in _NO_PARTS)
                self.objects[str(int(values["id"]))] = self._open
            case "component":
                self._open.uses.append(self._use(values))
            case "item" if "objectid" in values:
                self.objects[""].uses.append(self._use(values))
            case "model":
                self._begin(values)

    def _begin(self, values: dict[str, str]) -> None:
        if (unit := values.get("unit", "millimeter")) not in _MILLIMETRES:
            raise ValueError(f"its unit {unit!r} is none of {', '.join(_MILLIMETRES)}")
        self.unit = _MILLIMETRES[unit]
        for prefix in values.get("requiredextensions", "").split():
            extension = values.get(f"xmlns:{prefix}", prefix)
            if not any(word in extension for word in _HARMLESS):
                raise ValueError(f"it needs the extension {extension}: export it as STL")

    def _use(self, values: dict[str, str]) -> _Use:
        matrix = numbers(values.get("transform", _IDENTITY).encode(), "a transform")
        if len(matrix) != 12:
            raise ValueError(f"it is damaged: a transform has {len(matrix)} numbers, not 12")
        model = next((path for key, path in values.items() if key.endswith(":path")), self._name)
        matrix = matrix.reshape(4, 3) * [[1], [1], [1], [self.unit]]
        return _Use(_normal(model), str(int(values["objectid"])), matrix)


class _Package:
    """The models of an archive, each read when it is first needed."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {_normal(member.filename): member for member in archive.infolist()}
        self._models: dict[str, _Model] = {}
        self._made: dict[tuple[str, str], Array | None] = {}
        self.root, self._roles = self._root(), Roles()
        for name in SETTINGS:
            if name in self._members:
                self._parse(name, self._roles.start)

    def _root(self) -> str:
        """The name of the model that holds the build."""
        targets = []

        def start(tag: str, values: dict[str, str]) -> None:
            if values.get("Type", "").endswith("/3dmodel"):
                targets.append(values["Target"])

        if "_rels/.rels" in self._members:
            self._parse("_rels/.rels", start)
        return _normal(targets[0] if targets else "3D/3dmodel.model")

    def triangles(self, name: str, number: str) -> Array:
        """The corners of all that an object of a model holds."""
        if (name, number) not in self._made:
            self._made[name, number] = None
            self._made[name, number] = self._assembled(name, number)
        if (made := self._made[name, number]) is None:
            raise ValueError(f"it is damaged: its object {number} contains itself")
        return made

    def _assembled(self, name: str, number: str) -> Array:
        model, roles = self._model(name), self._roles if name == self.root else Roles()
        if (found := model.objects.get(number)) is None:
            raise ValueError(f"it is damaged: its object {number} does not exist")
        if not found.is_part:
            return np.empty((0, 3, 3))
        roles.require_supported(number)
        solid = roles.solid_components(number, [use.number for use in found.uses])
        uses, own = list(compress(found.uses, solid)), _corners(found)
        parts = [self.triangles(use.model, use.number) for use in uses]
        kept = [made for made in self._made.values() if made is not None]
        require_memory(_TRIANGLE_BYTES * sum(map(len, parts + kept)))
        moved = [x @ u.matrix[:3] + u.matrix[3] for x, u in zip(parts, uses, strict=True)]
        return np.concatenate([model.unit * own[roles.solid_triangles(number, len(own))], *moved])

    def _model(self, name: str) -> _Model:
        if name not in self._models:
            self._models[name] = _Model(name)
            self._parse(name, self._models[name].start)
        return self._models[name]

    def _parse(self, name: str, start: Callable[[str, dict[str, str]], None]) -> None:
        if name not in self._members:
            raise ValueError(f"it lacks the part {name}. {_REMEDY}")
        require_memory(self._members[name].file_size)
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.StartDoctypeDeclHandler = start, _refuse_doctype
        try:
            with self._archive.open(self._members[name]) as file:
                parser.ParseFile(file)
        except KeyError as error:
            raise ValueError(f"it is damaged: an element in {name} lacks {error}") from None
        except (expat.ExpatError, LookupError) as error:
            raise ValueError(f"its part {name} is damaged: {error}") from None


def read_3mf(path: Path) -> Surface:
    """Every item of the build, where its transforms put it."""
    with path.open("rb") as file:
        try:
            package = _Package(zipfile.ZipFile(file))
            points = package.triangles(package.root, "").reshape(-1, 3)
        except _ZIP_ERRORS as error:
            raise ValueError(f"it is truncated or damaged ({error}). {_REMEDY}") from None
    if not len(points):
        raise ValueError(f"it builds no triangles. {_REMEDY}")
    return Surface(points, [np.arange(len(points)).reshape(-1, 3)])


def _corners(found: _Object) -> Array:
    points = numbers(" ".join(found.vertices).encode() + b" ", "a vertex")
    faces = integers(numbers(" ".join(found.faces).encode() + b" ", "a triangle"), "a triangle")
    if (len(points), len(faces)) != (len(found.vertices), len(found.faces)):
        raise ValueError("it is damaged: a vertex or a triangle does not have three numbers")
    if ((faces < 0) | (faces >= len(points) // 3)).any():
        raise ValueError("a face refers to a vertex that does not exist")
    return points.reshape(-1, 3)[faces.reshape(-1, 3)]


def _normal(name: str) -> str:
    """The names of an archive's parts are URLs, and their case does not count."""
    return posixpath.normpath(unquote(name).replace("\\", "/")).lstrip("/").lower()


def _refuse_doctype(*_: object) -> None:
    raise ValueError("it declares a document type, which 3MF forbids")
