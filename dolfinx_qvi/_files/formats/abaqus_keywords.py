"""The keyword lines of Abaqus, in which blanks mean nothing and any word may be cut short."""

import re
from collections.abc import Collection

GENERATORS = (
    *("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system"),
    *("import", "symmetricmodelgeneration"),
)
ADJUSTERS = "imperfection", "adjust"  # They move nodes a little, once the mesh has been made.
WITH_DATA = "node", "element", "nset", "elset", "surface"
_FLAGS = "generate", "internal", "unsorted", "crop"
_PARAMETERS = {
    "node": ("nset", "system", "input"),
    "element": ("type", "elset", "offset", "input"),
    "nset": ("nset", "elset", "instance", "generate", "internal", "unsorted", "input"),
    "elset": ("elset", "instance", "generate", "internal", "unsorted", "input"),
    "surface": ("name", "type", "combine", "crop", "internal", "input"),
    "part": ("name",),
    "instance": ("name", "part", "instance", "library"),
    "include": ("input",),
} | dict.fromkeys(("endpart", "endinstance", *GENERATORS, *ADJUSTERS), ())


def label(word: str) -> str:
    """A word in the form in which Abaqus compares it. Only quotes preserve blanks."""
    parts = word.lower().split('"')
    return "".join(part if i % 2 else "".join(part.split()) for i, part in enumerate(parts))


def completed(word: str, known: Collection[str]) -> str:
    """The known word that begins so, or else this one."""
    short = label(word)
    matches = [name for name in known if name.startswith(short)]
    if not short or short in known or not matches:
        return short
    if len(matches) > 1:
        raise ValueError(f"its {word.strip()} may stand for {' or '.join(map(str.upper, matches))}")
    return matches[0]


def split_words(line: str) -> list[str]:
    """Those between the commas that are not within quotes."""
    if '"' not in line:
        return line.split(",")
    return re.findall(r'((?:"[^"]*"|[^,])*),', line + ",")


def parsed(line: str) -> tuple[str, dict[str, str]]:
    """The keyword and the parameters in full, with their values as they are written."""
    first, *words = split_words(line)
    keyword = "end" if label(first) == "end" else completed(first, _PARAMETERS)
    options = {}
    for name, has_value, value in (word.partition("=") for word in words):
        known = _PARAMETERS.get(keyword, ())
        fitting = [own for own in known if (own in _FLAGS) != bool(has_value)]
        options[completed(name, fitting)] = value.strip()
    return keyword, options


def goes_on(keyword: str, line: str, following: str) -> bool:
    """Whether the following line has more parameters. Some programs end any line with a comma."""
    if not line.rstrip().endswith(",") or not (words := label(following).strip(",")):
        return False
    flags = [name for name in _PARAMETERS.get(keyword, ()) if name in _FLAGS]
    return "=" in words or all(completed(word, flags) in flags for word in words.split(","))
