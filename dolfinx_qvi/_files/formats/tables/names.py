"""What the name of a column says: its axis, its unit, or that it holds no coordinate."""

import re
from collections.abc import Iterable, Iterator, Sequence

_LENGTHS = {
    "nm": "nm nanometer nanometre",
    "Å": "å angstrom ångström",
    "µin": "uin microinch microinches",
    "µm": "µm μm um micron micrometer micrometre",
    "mm": "mm millimeter millimetre",
    "cm": "cm centimeter centimetre",
    "dm": "dm",
    "m": "m meter metre",
    "km": "km kilometer kilometre",
    "mil": "mil thou",
    "in": "in inch inches",
    "ft": "ft foot feet",
}
_UNITS = {word: unit for unit, words in _LENGTHS.items() for word in words.split()}
_UNITS |= {f"{word}s": unit for word, unit in _UNITS.items() if len(word) > len(unit)}
_SYNONYMS = {
    "x": re.compile("east|easting|lon|longitude|rechtswert"),
    "y": re.compile("north|northing|lat|latitude|hochwert"),
    "z": re.compile("heights?|h|elevation|elev|altitude|alt|höhe|hoehe|hauteur|altura"),
}
_POSITION = "p|pos|position|points?|coords?|coordinates?|koordinate|location|vertex|axis|value"
_SETTING = "resolution|accuracy|precision|spacing|pitch|noise"  # Of the instrument.
_NO_LENGTH = (
    r"n[xyz]|normals?|normale|id|ids|index|idx|no|nr|number|time|timestamp|temp|temperature"
    r"|intensity|quality|confidence|red|green|blue|alpha|rgb|colou?r|angle|pressure|weight"
)
_OTHER_QUANTITY = re.compile(
    rf"{_NO_LENGTH}|d[xyz]|norm|dir|direction|vector|dev|deviation|delta|diff|err|error|sigma|std"
    r"|sd|tol|tolerance|residual|uncertainty|velocity|displacement|force|grad|gradient|slope"
    rf"|theta|phi|magnitude|scalar|rotation|euler|{_SETTING}"
)
_INDEXED = re.compile(r"(?:points|position|coordinates)[:_ \[]([012])\]?", re.I)  # ParaView's.
_MEASURED = "meas|measured|act|actual|ist"
_SETS = f"{_MEASURED}|nom|nominal|soll"
_SECOND_SET = re.compile(rf"{_MEASURED}|\d+")
_RUN_TOGETHER = re.compile(
    rf"\b[xyz](?=(?:{_POSITION}|{_SETS}|[mcun]m)\b)|\b(?:p|pos|coord|{_SETS})(?=[xyz]\b)"
)
_WORD = r"[^\W\d_]+"
_BRACKETS = re.compile(r"[\[(][^\[\]()]*+[\])]")
_STATED_UNIT = re.compile(r"\b(?:[xyz]|heights?)(?:[\W_]|units?|in\b){1,12}+(?=([^\W\d_]+))", re.I)
_OF_SETTING = re.compile(rf"\b(?:[xyz][ _-])?(?:{_SETTING})[^,;]*+", re.I)
DIRECTION = (
    "up|upwards?|down|downwards?|left|right|forwards?|backwards?|front|back|across|along|vertical"
    "|horizontal"
)
# A longer word in round brackets is more often a note, such as "smoothed".
_SYMBOL = re.compile(r"[^\s,;]{1,4}|(pixel|voxel|degree|radian|count|step|volt)s?")
# What brackets may hold in place of a unit.
_DESCRIPTION = re.compile(
    rf"[xyz\d]*|{DIRECTION}|{_SETS}|width|length|depth|mean|avg|raw|abs|rel|"
    + "|".join(synonym.pattern for synonym in _SYNONYMS.values())
)


def words(name: str) -> list[str]:
    """Those of a name in any style, such as PosX, x_pos or xpos, in lower case."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub("[µμ]", "u", name)).lower()
    name = _RUN_TOGETHER.sub(r"\g<0> ", name.replace("_", " "))
    return re.findall(r"[^\W\d_]+|\d+", name)


def without_unit(name: str) -> str:
    """The name without what is in brackets."""
    return _BRACKETS.sub(" ", name).strip()


def axis_of(name: str) -> str | None:
    """Which of x, y and z the column holds, if its name says so."""
    if indexed := _INDEXED.fullmatch(name):
        return "xyz"[int(indexed[1])]
    if is_other_quantity(name):
        return None
    own = words(without_unit(name)) or words(name)
    found = set(own) & set("xyz") or {
        axis for axis, synonym in _SYNONYMS.items() if own and synonym.fullmatch(own[0])
    }
    return found.pop() if len(found) == 1 else None


def with_axis_letters(text: str) -> str:
    """The text in lower case, with x and y for words such as Easting, and for E beside N."""
    own = set(re.findall(_WORD, text := text.lower()))
    letters = {word: axis for axis in "xy" for word in own if _SYNONYMS[axis].fullmatch(word)}
    if own >= {"e", "n"}:
        letters |= {"e": "x", "n": "y"}
    return text if own >= {"x", "y"} else re.sub(_WORD, lambda m: letters.get(m[0], m[0]), text)


def vagueness(name: str) -> int:
    """0 for a bare x, y or z, 1 if the name adds that it is a position, and 2 for any other."""
    rest = [word for word in words(without_unit(name)) if word not in _UNITS]
    rest = [word for word in rest if word not in ("x", "y", "z")]
    if not rest:
        return 0
    return (
        1
        if all(re.fullmatch(f"{_POSITION}", word) for word in rest) or _INDEXED.fullmatch(name)
        else 2
    )


def qualifiers(name: str) -> frozenset[str]:
    """The words of a name that tell neither its axis nor its unit, nor that it is a position."""
    own = [] if _INDEXED.fullmatch(name) else words(name)
    if not set(own) & set("xyz"):
        own = own[1:]  # The first word is another name for the axis.
    plain = f"[xyz]|{_POSITION}"
    return frozenset(word for word in own if word not in _UNITS and not re.fullmatch(plain, word))


def is_other_quantity(name: str) -> bool:
    """Whether the name is that of a normal, a deviation, a colour or the like."""
    own = words(without_unit(name))
    is_normal = "n" in own and bool(set(own) & set("xyz"))
    return is_normal or any(map(_OTHER_QUANTITY.fullmatch, own))


def is_no_length(name: str) -> bool:
    """Whether the name rules out a height, as that of a colour does, unlike "phi" or "dz"."""
    return any(re.fullmatch(_NO_LENGTH, word) for word in words(without_unit(name)))


def is_of_second_set(name: str) -> bool:
    """Whether the name rivals a bare x, y or z, as "x measured" does, or pandas' "x.1"."""
    return vagueness(name) == 2 and any(map(_SECOND_SET.fullmatch, words(name)))


def unit_of(name: str) -> str | None:
    """The unit of length that ends a name, or that is in its brackets."""
    own = words(name)[-1:] + words(" ".join(_BRACKETS.findall(name)))
    return next((_UNITS[word] for word in reversed(own) if word in _UNITS), None)


def units_of(names: Sequence[str]) -> list[str | None]:
    """Those of the axes. Unknown ones count too, unless each axis has another, as in "x (W)"."""
    known = list(map(unit_of, names))
    found = [unit or _bracketed(name) for unit, name in zip(known, names, strict=True)]
    return found if any(known) or len(set(filter(None, found))) < len(names) else known


def units_in(label: str) -> list[str | None]:
    """Those in all the brackets of a label for several axes."""
    return units_of(_BRACKETS.findall(label))


def _bracketed(name: str) -> str | None:
    for found in _BRACKETS.findall(name):
        word = found[1:-1].strip().lower()
        is_unit = _SYMBOL.fullmatch(word) or (found[0] == "[" and word.isalpha())
        if is_unit and not _DESCRIPTION.fullmatch(word):
            return word
    return None


def stated_units(titles: Iterable[str]) -> Iterator[str | None]:
    """Those that titles give to the axes, as in "x and y in mm, z in µm", or in "mm mm µm"."""
    for title in titles:
        of_axes = _OF_SETTING.sub("", title)
        yield from map(unit_of, _STATED_UNIT.findall(of_axes))
        yield from units_of(re.findall(r"(?i)\b[xyz] ?(\[[^\W\d]{1,20}\])", of_axes))
        if _UNITS.keys() >= set(own := [word for word in words(title) if word != "units"]):
            yield from map(unit_of, own[:3])


def require_one_unit(units: Iterable[str | None]) -> None:
    """One scale serves all three coordinates, so they must share their unit."""
    if len(known := sorted(set(filter(None, units)))) > 1:
        raise ValueError(
            f"its header gives x, y and z in different units ({' and '.join(known)}): convert "
            "them to one unit, and correct the header"
        )
