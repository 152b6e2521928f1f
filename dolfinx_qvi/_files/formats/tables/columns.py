"""Chooses the columns of x, y and z: as the user says, or a header, or else by their order."""

import re
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dolfinx_qvi._files.formats.tables.dialect import Table, is_missing
from dolfinx_qvi._files.formats.tables.header import (
    Header,
    counts_rows,
    headers,
    is_prose,
    loose_names,
)
from dolfinx_qvi._files.formats.tables.likeness import are_near, are_normals, looks_like_heights
from dolfinx_qvi._files.formats.tables.names import (
    axis_of,
    is_no_length,
    is_of_second_set,
    is_other_quantity,
    require_one_unit,
    stated_units,
    unit_of,
    units_of,
    vagueness,
    without_unit,
    words,
)
from dolfinx_qvi._files.formats.tables.numbers import thousands, values
from dolfinx_qvi._files.formats.tables.remarks import are_unlike, is_doubtful, is_remark
from dolfinx_qvi._runtime.parallel import Array

Columns = Sequence[str] | Sequence[int]

_SCANNERS_COLUMNS = 3, 4, 6, 7, 9, 10  # x, y and z, with an intensity, a colour or a normal.
_MANY_LABELS = 20  # So many x are hardly all whole and all different, unless y is whole too.
_SPLIT = re.compile(r"(?<!\S)-?[1-9]\d{0,2} \d{3}(?:[.,]\d+)?(?!\S)")
_SAY = (
    "say which columns hold x, y and z, by name or by position from 0, with columns= or --columns"
)
_SCANNERS_LETTERS = frozenset("ijkrgb")  # A normal and a colour, if they follow the coordinates.


def checked_columns(columns: Any) -> Columns:
    """The user's choice as a list, if it is three different names or three different positions."""
    ordered = isinstance(columns, Sequence | np.ndarray) and not isinstance(columns, str | bytes)
    chosen: list[Any] = list(columns) if ordered else [None]
    named = all(isinstance(c, str) for c in chosen)
    if not (named or all(isinstance(c, Integral) and not isinstance(c, bool) for c in chosen)):
        raise TypeError(
            "columns must be three names such as ('x', 'y', 'h'), or three positions such as "
            f"(0, 1, 2), not {columns!r}"
        )
    if len(chosen) != 3 or len(set(chosen)) != 3:
        raise ValueError(f"columns must be three different ones, for x, y and z, not {columns!r}")
    if not named and min(chosen) < 0:
        raise ValueError(f"the positions in columns count from 0, so they cannot be {columns!r}")
    return chosen


def names_its_plan(table: Table) -> bool:
    """Whether a header has names for x and y, so that each row must be a point."""
    return any(header.names_plan for header in headers(table))


def chosen_columns(table: Table, columns: Columns | None) -> tuple[list[int], list[str]]:
    """The places of x, y and z, which must share their unit, and notices of any doubt."""
    found = headers(table)
    places, doubts = (_given(table, found, columns), []) if columns else _inferred(table, found)
    require_one_unit(_units(table, found, places))
    return places, [f"{doubt}. If that is wrong, {_SAY}" for doubt in doubts]


def _units(table: Table, found: list[Header], places: list[int]) -> Iterator[str | None]:
    """From the last header upwards, until one gives all three. Those above are of other things."""
    named = [header for header in found if not header.is_caption]
    for header in named:
        names = [header.names[place] for place in places]
        if header.names_plan or not all(map(is_other_quantity, names)):
            yield from (units := units_of(names))
            if header.names_plan and all(units):
                return
    yield from stated_units(set(table.titles) - {header.title for header in named})


def _given(table: Table, found: list[Header], columns: Columns) -> list[int]:
    if not isinstance(columns[0], str):
        if max(places := list(map(int, columns))) >= table.width:
            raise ValueError(
                f"columns asks for position {max(places)}, but its columns are numbered from 0 "
                f"to {table.width - 1}"
            )
        return places
    for header in found:
        matches = [_called(str(name), header.names) for name in columns]
        if all(matches):
            if max(map(len, matches)) > 1 or len({match[0] for match in matches}) < 3:
                raise ValueError(f"{columns} fit several columns, or one twice: give positions")
            return [match[0] for match in matches]
    if not (named := [header for header in found if not header.gives_units]):
        raise ValueError("it has no header with a name for each column: give columns as positions")
    raise ValueError(f"columns asks for {columns}, but its header has {_listed(named[0])}")


def _called(wanted: str, names: list[str]) -> list[int]:
    """The columns of that name. Case and units count only where they tell columns apart."""
    for plain in str.strip, str.casefold, lambda name: without_unit(name).casefold():
        if places := [i for i, name in enumerate(names) if plain(name) == plain(wanted)]:
            return places
    return []


def _listed(header: Header) -> str:
    return ", ".join(map(repr, header.names))[:400]


def _inferred(table: Table, found: list[Header]) -> tuple[list[int], list[str]]:
    # Names that are alike are a surer sign of a header than the place among the titles.
    if plans := [header for header in found if header.names_plan]:
        surest = min(plans, key=_is_unsure)
        places = _named(table, surest)
        return places, _doubts(table, surest, places)
    places = _by_order(table)
    for title in set(table.titles) - {header.title for header in found}:
        if not is_remark(title, table.separator):
            _require_loose_agreement(table, title, places)
    doubts = list(map(_passed_over, filter(is_doubtful, table.titles)))
    named = (header for header in found if not (header.gives_units or header.is_caption))
    if not (header := next(named, None)) or _agrees(table, header, places):
        return places, doubts
    if header.may_be_sentence:
        return places, [*doubts, _passed_over(header.title)]
    if len(table.numeric) > 3 or _contradicts([header.names[place] for place in places]):
        raise _unclear(header)
    return places, [*doubts, f"its columns ({_listed(header)}) are read as x, y and z"]


def _is_unsure(header: Header) -> bool:
    return are_unlike(header.names) or is_doubtful(header.title)


def _passed_over(title: str) -> str:
    return f"its title {title[:200]!r} is not taken for a header"


def _doubts(table: Table, header: Header, places: list[int]) -> list[str]:
    """What speaks against the columns that a header has chosen."""
    doubts = []
    if places != table.numeric[:3] and _is_unsure(header):
        doubts.append(f"its title {header.title[:200]!r} is taken for a header")
    if _is_extra(z := header.names[places[2]]):
        doubts.append(f"its column {z!r} is read as z, since it has no other")
    points = values(table.sample, places)
    for rival in header.triples():
        if not set(rival) & set(places) and are_near(points, values(table.sample, rival)):
            doubts.append(f"its second set of points, with {header.names[rival[0]]!r}, is left out")
    return doubts


def _unclear(header: Header) -> ValueError:
    return ValueError(f"its header ({_listed(header)}) does not name one x, y and z: {_SAY}")


def _named(table: Table, header: Header) -> list[int]:
    """Without a name for z, the height is the only column left that could be one."""
    x, y, z = (_plainest(header, header.places(axis)) for axis in "xyz")
    left = {i: header.names[i] for i in table.numeric if i not in x + y}
    is_unfit = is_no_length if len(left) == 1 else _is_extra
    z = z or [i for i, name in left.items() if name and not (axis_of(name) or is_unfit(name))]
    if not len(x) == len(y) == len(z) == 1:
        raise _unclear(header)
    return x + y + z


def _plainest(header: Header, places: list[int]) -> list[int]:
    least = min((vagueness(header.names[place]) for place in places), default=0)
    names = header.names
    return [i for i in places if vagueness(names[i]) == least or is_of_second_set(names[i])]


def _is_extra(name: str) -> bool:
    return is_other_quantity(name) or name.lower() in _SCANNERS_LETTERS


def _agrees(table: Table, header: Header, places: list[int]) -> bool:
    """Whether a header without x and y leaves no other choice than the order of the columns."""
    names = header.names
    own = [names[place] for place in places]
    if any(map(is_other_quantity, own)) or "depth" in words(" ".join(own[:2])):
        return False
    if all(re.search(r"\d", without_unit(name)) for name in own):
        return _are_numbered(own)  # Other numbers may be an axis, as in X0, X10 and X20.
    if _are_numbered(own[:2]) and axis_of(own[2]) == "z":  # As in x1, x2 and h.
        return not _contradicts(own)
    if any(header.places(axis) not in ([], [i]) for axis, i in zip("xyz", places, strict=True)):
        return False
    return all(_is_extra(names[place]) for place in table.numeric if place > places[-1])


def _contradicts(names: list[str]) -> bool:
    """Whether three names, which are all there are, cannot be those of x, y and z in turn."""
    x, y, z = names
    if is_other_quantity(x) or is_other_quantity(y) or is_no_length(z):
        return True
    if _are_numbered([x, y]):
        return axis_of(x) == "z" or axis_of(z) in ("x", "y")
    misplaced = any(
        axis_of(name) not in (None, own) for name, own in zip(names, "xyz", strict=True)
    )
    return misplaced or ("depth" in words(f"{x} {y}") and axis_of(z) != "z")


def _are_numbered(names: list[str]) -> bool:
    """Whether they are one name with numbers in turn, such as V1, V2 and V3."""
    numbers = [re.findall(r"\d{1,9}", without_unit(name)) for name in names]
    stems = {re.sub(r"\d", "", without_unit(name)) for name in names}
    return all(numbers) and len(stems) == 1 and set(np.diff([int(n[-1]) for n in numbers])) == {1}


def _require_loose_agreement(table: Table, title: str, places: list[int]) -> None:
    """A header with more or fewer names than columns must not hint at another choice."""
    names = loose_names(title)
    axes = "".join(axis_of(name) or "-" for name in names)
    if is_prose(title):
        before = words(" ".join(names[: max(axes.find("xy"), 0)]))
        reordered = re.search("yx|xzy|yzx|zxy|^-*z-*xy$", axes)
        fits = not (reordered or {"normal", "normals", "nx"} & set(before))
    elif axes.replace("-", "") in ("xy", "xyz"):
        _refuse_split_numbers(table, places, named=len(axes))
        fits = places[-1] == table.numeric[-1] or axes.find("xy") in (0, places[0])
    else:
        fits = not {"x", "y"} <= set(axes)
    if not fits:
        raise ValueError(
            f"its header {title[:200]!r} does not line up with its {table.width} columns: {_SAY}"
        )


def _by_order(table: Table) -> list[int]:
    """The first three columns of numbers, after any that counts the rows."""
    numeric = table.numeric
    if len(numeric) > 3:
        _refuse_decimal_commas(table)
        numeric = _without_counter(table)
    if len(numeric) > 3:
        _refuse_split_numbers(table, numeric[:3])
    if len(numeric) >= 3:
        _refuse_lookalikes(table, numeric)
    if len(numeric) not in _SCANNERS_COLUMNS or looks_like_heights(values(table.sample, numeric)):
        raise ValueError(
            f"it has {len(numeric)} columns of numbers, which do not look like x, y and z. If it "
            "is a matrix of heights, add a first row with x and a first column with y, and leave "
            f"the corner empty. If each row is a point, {_SAY}"
        )
    return numeric[:3]


def _refuse_decimal_commas(table: Table) -> None:
    if table.separator == "," and not re.search("[.,]", "".join(map("".join, table.sample))):
        raise ValueError(
            f"its rows have {len(table.numeric)} whole numbers between commas, some of which may "
            "be decimal commas: separate the columns by semicolons, or name them all in a header. "
            "A matrix of heights needs a first row with x and a first column with y"
        )


def _without_counter(table: Table) -> list[int]:
    first, *rest = table.numeric
    labels = table.column(first)
    if counts_rows(labels):
        return rest
    numbers, following = values(table.sample, [first, rest[0]]).T
    if all(map(str.isdecimal, labels)):
        stands_out = not all(map(_is_whole, table.column(rest[0])))
    else:
        stands_out = (
            len(labels) >= _MANY_LABELS and _all_whole(numbers) and not _all_whole(following)
        )
    if stands_out and len(set(labels)) == len(labels):
        raise ValueError(f"its first column may hold x, or may number the points: {_SAY}")
    return table.numeric


def _refuse_split_numbers(table: Table, places: list[int], named: int = 0) -> None:
    """Where what separates the cells also sets off thousands in every row, the rows stay even."""
    rows = [" ".join(row[places[0] :]) for row in table.sample]
    found = [m for m in map(_SPLIT.search, rows) if m and m.string.count(" ", 0, m.start()) < 3]
    if table.separator not in (None, ",") or len(found) < len(rows):
        return
    # Whole numbers in columns of their own look alike, so more must speak for it.
    joined = [_SPLIT.sub(lambda match: match[0].replace(" ", ""), row).split() for row in rows]
    in_one_style = all(len(row) >= 3 and not any(map(_is_whole, row[:3])) for row in joined)
    padded = any(" 0" in match[0] for match in found)
    if in_one_style or padded or all(places[0] + len(row) == named for row in joined):
        raise thousands(f"{found[0][0]!r} (if it is two numbers, give columns= or --columns)")


def _is_whole(cell: str) -> bool:
    return cell.lstrip("-").isdecimal()


def _all_whole(numbers: Array) -> bool:
    return bool((numbers == numbers.round()).all())


def _refuse_lookalikes(table: Table, numeric: list[int]) -> None:
    """Refuse tables in which the first three columns of numbers are visibly something else."""
    if len(numeric) >= 6:
        first, second = np.hsplit(values(table.sample, numeric[:6]), 2)
        if are_normals(first) and not are_normals(second):
            raise ValueError(f"its first three columns look like normals: {_SAY}")
    if [axis_of(label) for label in table.column(0)[:3]] == list("xyz"):
        raise ValueError("it has a row for each of x, y and z: give each point a row instead")
    for place in set(range(numeric[2])) - set(table.numeric):
        column = table.column(place)
        with_unit = re.match(r"[-+]?\d[\d.,]*+ ?\D+$", column[0]) and unit_of(column[0])
        if with_unit or (any(column) and all(map(is_missing, column))):
            raise ValueError(f"its column {place} has {column[0]!r} in place of a number: {_SAY}")
