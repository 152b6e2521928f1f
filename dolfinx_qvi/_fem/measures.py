"""Where and by which rule each integral of a form is taken.

DOLFINx reads the tags of a whole form from its first integral, which a derivative may lack. And
FFCx takes a value at the point of a one-point rule for that of all other rules in the form. So each
integral gets its tags at the outset, and those with different rules are compiled apart.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import zip_longest
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def subdomains_of(integral: ufl.Integral) -> list[int | None]:
    """The numbers of those that it covers. ``None`` stands for the whole mesh."""
    names = integral.subdomain_id()
    names = names if isinstance(names, tuple) else (names,)
    return [None if isinstance(name, str) else int(name) for name in names]


def covers_all_cells(form: ufl.Form) -> bool:
    """Whether it has an integral over the whole mesh."""
    return any(None in subdomains_of(integral) for integral in form.integrals_by_type("cell"))


def with_own_tags(form: ufl.Form, name: str = "a form") -> ufl.Form:
    """Give each integral over a subdomain that has no tags those of the others of its kind.

    Lists are copied, so that no later change of them can lead a loop out of its arrays.
    """
    known: dict[str, dict[int, Any]] = defaultdict(dict)
    for integral in form.integrals():
        if (tags := integral.subdomain_data()) is not None:
            known[integral.integral_type()][id(tags)] = _by_number(tags)

    def tagged(integral: ufl.Integral) -> ufl.Integral:
        kind, tags = integral.integral_type(), integral.subdomain_data()
        if subdomains_of(integral) == [None]:
            return integral
        if tags is not None:
            return _with_tags(integral, known[kind][id(tags)])
        if len(known[kind]) != 1:
            cause = "the other integrals have several" if known[kind] else "the form has no"
            raise ValueError(
                f"{name} has an integral over {_MEASURES.get(kind, kind)}"
                f"({integral.subdomain_id()}), but {cause} tags that say where that is: give its "
                "measure subdomain_data"
            )
        return _with_tags(integral, *known[kind].values())

    return ufl.Form([tagged(integral) for integral in form.integrals()])


def check_tags(name: str, form: ufl.Form, mesh: Mesh) -> None:
    """Raise unless each integral over a subdomain has tags that suit it. Collective."""
    topology = mesh.topology
    numbered = {i.integral_type() for i in form.integrals() if subdomains_of(i) != [None]}
    for integral in form.integrals():
        tags, kind = integral.subdomain_data(), integral.integral_type()
        if tags is None or kind not in numbered:
            continue
        dim = topology.dim - _CODIMENSIONS.get(kind, topology.dim)
        where = f"the subdomain_data of {_MEASURES.get(kind, kind)} in {name}"
        if isinstance(tags, list):
            with collective(mesh.comm):
                _check_lists(where, tags, kind, mesh)
        elif getattr(tags, "dim", None) != dim:
            raise ValueError(f"{where} must be MeshTags of dimension {dim}, or a list")
        elif _cell_count(tags.topology) != _cell_count(topology):
            raise ValueError(f"{where} belongs to another mesh")
    with_own_tags(form, name)


def apart(integrals: Iterable[ufl.Integral], mesh: Mesh) -> list[ufl.Form]:
    """Forms that add up to these integrals, each with one rule and one set of tags of each kind."""
    groups: dict[str, dict[Hashable, list[ufl.Integral]]] = defaultdict(lambda: defaultdict(list))
    for integral in integrals:
        tags = None if subdomains_of(integral) == [None] else integral.subdomain_data()
        groups[integral.integral_type()][rule_of(integral, mesh), id(tags)].append(integral)
    by_kind = [[_alike(group, mesh) for group in kind.values()] for kind in groups.values()]
    return [
        ufl.Form([integral for group in row for integral in group])
        for row in zip_longest(*by_kind, fillvalue=[])
    ]


def rule_of(integral: ufl.Integral, mesh: Mesh) -> Hashable:
    """Something that is equal only for integrals of one kind that have the same points."""
    metadata = integral.metadata()
    degree = metadata.get("quadrature_degree", -1)
    if integral.integral_type() == "cell" and len(metadata) == 1 and degree >= 0:
        return basix.make_quadrature(mesh.basix_cell(), degree)[0].tobytes()
    return repr(sorted((key, np.asarray(value).tolist()) for key, value in metadata.items()))


def cells_of(tags: Any, number: int, mesh: Mesh) -> Array:
    """A new array of the cells of a subdomain, without any that this rank does not own."""
    found = fem.forms.get_integration_domains(fem.IntegralType.cell, tags, [number])
    cells = np.asarray(dict(found).get(number, []), np.int64).ravel()
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return cells[(cells >= 0) & (cells < owned)].astype(np.int32)


def _by_number(tags: Any) -> Any:
    """A list with one entry for each number, which DOLFINx can sort and search."""
    if not isinstance(tags, list):
        return tags
    joined = defaultdict(list)
    for number, entities in tags:
        joined[int(number)].append(np.asarray(entities, np.int64).ravel())
    return [(number, np.concatenate(own).astype(np.int32)) for number, own in joined.items()]


def _alike(group: list[ufl.Integral], mesh: Mesh) -> list[ufl.Integral]:
    """With the same object for their tags. DOLFINx would count a listed ghost cell on each rank."""
    first = group[0]
    tags = None if subdomains_of(first) == [None] else first.subdomain_data()
    if isinstance(tags, list) and first.integral_type() == "cell":
        tags = [(number, cells_of(tags, number, mesh)) for number, _ in tags]
    return [_with_tags(integral, tags) for integral in group]


def _with_tags(integral: ufl.Integral, tags: Any) -> ufl.Integral:
    own = integral.integrand(), integral.integral_type(), integral.ufl_domain()
    return ufl.Integral(*own, integral.subdomain_id(), integral.metadata(), tags)


def _cell_count(topology: Any) -> int:
    return int(topology.index_map(topology.dim).size_global)


def _check_lists(where: str, lists: list[tuple[int, Array]], kind: str, mesh: Mesh) -> None:
    """Any entity but a cell is listed as a cell and its number in that cell."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    for _, entities in lists:
        indices = np.asarray(entities).ravel()[:: 1 if kind == "cell" else 2]
        if len(indices) and indices.dtype.kind not in "iu":
            raise TypeError(f"{where} must list integer indices, not {indices.dtype}")
        if ((indices < 0) | (indices >= cells.size_local + cells.num_ghosts)).any():
            raise ValueError(f"{where} lists cells that are out of the range of the local ones")
