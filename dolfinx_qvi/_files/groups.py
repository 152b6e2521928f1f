"""The distinct elements of a file, and the groups that each of them is in."""

from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._files.raw_mesh import UNTAGGED
from dolfinx_qvi._mesh.tags import Groups
from dolfinx_qvi._runtime.parallel import Array


@dataclass(frozen=True)
class Marked:
    """The tagged entities of one dimension.

    Attributes:
        vertices: Those of each.
        values: Its tag or, if there are ``groups``, the number of its entry there.
    """

    vertices: Array
    values: Array
    groups: Groups | None


def distinct(vertices: Array) -> tuple[Array, Array]:
    """The first row with each set of vertices, in order, and for each row which of those it is."""
    ordered = np.sort(vertices, axis=1)
    order = np.lexsort(ordered.T)
    is_new = np.append(True, np.diff(ordered[order], axis=0).any(axis=1))[: len(order)]
    original = np.empty(len(order), np.intp)
    original[order] = order[is_new][np.cumsum(is_new) - 1]
    first = original == np.arange(len(order))
    return np.flatnonzero(first), (np.cumsum(first) - 1)[original]


def marked(vertices: Array, tags: Array, yields: Array) -> tuple[Marked | None, int]:
    """Each tagged entity once, and the number of tags that have yielded to another."""
    vertices, tags, yields = (rows[tags != UNTAGGED] for rows in (vertices, tags, yields))
    if not len(tags):
        return None, 0
    if np.abs(tags).max() >= -UNTAGGED:
        raise ValueError(f"the tag {np.abs(tags).max()} is too large for 32 bits")
    first, entity = distinct(vertices)
    values, further = tags[first], np.flatnonzero(tags != tags[first][entity])
    lost, further = int(yields[further].sum()), further[~yields[further]]
    if not len(further):
        return Marked(vertices[first], values.astype(np.int32), None), lost
    numbers, codes = np.unique(values, return_inverse=True)
    groups: list[tuple[int, ...]] = [(number,) for number in numbers.tolist()]
    further = further[np.argsort(tags[further], kind="stable")]
    for rows in np.split(further, np.flatnonzero(np.diff(tags[further])) + 1):
        before, now = np.unique(codes[entity[rows]], return_inverse=True)
        codes[entity[rows]] = len(groups) + now
        groups += [(*groups[code], int(tags[rows[0]])) for code in before]
    used, codes = np.unique(codes, return_inverse=True)
    return Marked(vertices[first], codes.astype(np.int32), [groups[code] for code in used]), lost


def numbers_by_name(
    names: list[tuple[str, int, int]], taken: set[tuple[int, int]]
) -> tuple[dict[str, int], list[tuple[int, int, int]]]:
    """One number for each name, though a file may give it another in each dimension.

    Args:
        names: The name, the dimension and the number of each group.
        taken: The dimensions and numbers that elements have.

    Returns:
        The numbers, and for each group that must get its name's too: its dimension, its own number
        and that one.
    """
    taken, numbers, aliases = taken | {(d, n) for _, d, n in names}, {}, []
    by_name: dict[str, list[tuple[int, int]]] = {}
    for name, dimension, number in names:
        by_name.setdefault(name, []).append((dimension, number))
    for name, own in by_name.items():
        number = own[-1][1]
        if any((d, number) in taken and (d, number) not in own for d, _ in own) or (
            len(set(own)) > len({d for d, _ in own})
        ):
            number = max(n for _, n in taken) + 1
        numbers[name], taken = number, taken | {(d, number) for d, _ in own}
        aliases += [(d, n, number) for d, n in own if n != number]
    return numbers, aliases
