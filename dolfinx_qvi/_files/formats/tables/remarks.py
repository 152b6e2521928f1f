"""Tells titles that say something about the axes from those that name the columns."""

import re

from dolfinx_qvi._files.formats.tables.names import (
    DIRECTION,
    axis_of,
    is_other_quantity,
    qualifiers,
    words,
)

_LABELLED = re.compile(r"\W*+((?:[^\W\d]++ ?){1,6})[:=]\s(.*)")  # As in "Columns: x y z".
_OF_COLUMNS = re.compile(
    r"|(col|column|field|variable|format|header|name|label|layout|value|point|coord|coordinate"
    r"|position|content|row|line)s?|data|axis|axes|spalten"
)
_AXIS = r"(?<![^\W_])[xyz](?![^\W_])"
_STATEMENT = re.compile(
    rf"{_AXIS}(?:[\s:=-]|axis|is|points){{1,9}}+"
    rf"({DIRECTION}|flipped|inverted|mirrored|reversed|scaled|positive|negative)\b",
    re.I,
)
_VALUE = re.compile(
    rf"{_AXIS}[^\d,;]{{0,20}}?(?:[:=] ?[-+\[(]*+\d|\s[-+]?\d++(?:\.|-\d| to ))", re.I
)


def is_remark(title: str, separator: str | None) -> bool:
    """Whether it speaks of the axes, and is no header for rows with that separator."""
    if not re.search(_AXIS, title, re.I):
        return False
    if not (separator and separator in title):
        return _describes(title, directions=True) or _is_unlike_header(title)
    # In a line that is written like the rows, a direction may well be part of a name.
    label = _other_subject(title)
    is_set_apart = bool(label) or not re.match(r'[\w",;]', title)
    return _describes(title, directions=is_set_apart) or is_other_quantity(label or "")


def is_doubtful(title: str) -> bool:
    """Whether it lists the axes in another order, but is neither a plain header nor plain prose."""
    if _describes(title, directions=False) or is_other_quantity(_other_subject(title) or ""):
        return False
    listed = [axis for name in re.split(r"[\s,;|]+", title) if (axis := axis_of(name))]
    # Directions may tell how the part lies, or what the columns hold.
    is_unlike = _is_unlike_header(title) or _describes(title, directions=True)
    return {"x", "y"} <= set(listed) and listed != sorted(listed) and is_unlike


def are_unlike(names: list[str]) -> bool:
    """Whether those of x and y say different things besides, as the clauses of a sentence do."""
    x, y = ({qualifiers(name) for name in names if axis_of(name) == axis} for axis in "xy")
    return bool(x and y and not x & y)


def _is_unlike_header(title: str) -> bool:
    labelled = _LABELLED.match(title)
    listing = labelled[2] if labelled and not axis_of(labelled[1]) else title
    return _other_subject(title) is not None or are_unlike(re.split("[,;]", listing))


def _describes(title: str, *, directions: bool) -> bool:
    """Whether most of its axes have a value, or each another direction."""
    told = max(len(set(_STATEMENT.findall(title))) * directions, len(_VALUE.findall(title)))
    return 2 * told > len(re.findall(_AXIS, title, re.I))


def _other_subject(title: str) -> str | None:
    """Its label, unless that announces the columns, or is part of their names."""
    if not (found := _LABELLED.match(title)):
        return None
    own = [word for word in words(found[1]) if word != "order"]
    in_names = f"{found[1]}:" in found[2] or set(own) & set("xyz")
    announces = _OF_COLUMNS.fullmatch("".join(own[-1:])) or {"column", "columns"} & set(own)
    return None if in_names or announces else found[1]
