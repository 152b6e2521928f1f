"""The keywords of an Abaqus input file with their data, and the instances that they belong to."""

import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.abaqus_keywords import (
    GENERATORS,
    WITH_DATA,
    completed,
    goes_on,
    label,
    parsed,
    split_words,
)
from dolfinx_qvi._files.formats.source import (
    as_text,
    decoded,
    integers,
    numbers,
    require_memory,
)
from dolfinx_qvi._runtime.parallel import Array

_MOST_INCLUDES = 10_000  # Files that include each other repeatedly could multiply without end.
_DEEPEST = 100  # Abaqus itself allows five files within each other.
_EXPORT = "export the mesh with all its nodes and elements listed, in x, y and z"
_STILL = np.eye(3, 4)


@dataclass(frozen=True)
class Card:
    """A keyword in lower case, its options, the lines after it, and its own line as written."""

    keyword: str
    options: dict[str, str]
    data: bytes
    line: str

    def label(self, option: str, default: str = "") -> str:
        """The value of an option, in the form in which it is compared."""
        return label(self.options[option]) if option in self.options else default

    def choice(self, option: str, known: tuple[str, ...]) -> str:
        """The value of an option in full. By default it is the first that is known."""
        return completed(self.options.get(option) or known[0], known)

    def rows(self) -> list[list[str]]:
        """The words of each line, with empty ones up to three."""
        lines = [line for line in decoded(self.data).split("\n") if line.strip()]
        rows = [[word.strip() for word in split_words(line)] for line in lines]
        return [row + [""] * (3 - len(row)) for row in rows]

    def integers(self) -> Array:
        """All its numbers."""
        where = f"its *{self.keyword.upper()}"
        return integers(numbers(self.data.replace(b",", b" "), where), where)

    def table(self, least: int = 1) -> Array:
        """The numbers of each line, of which there are more than ``least``. Blanks are zeros."""
        lines = self.data.lower().replace(b"d", b"e").split(b"\n")
        lines = [kept for line in lines if (kept := line.rstrip(b", \t"))]
        commas = np.array([line.count(b",") for line in lines], int)
        width = 1 + int(commas.max(initial=least))
        if (commas != width - 1).any():
            # A node may lack its last coordinates, and only some may have a normal.
            short = commas[-1] if self.keyword == "node" else commas.min()
            if short < least or not np.isin(commas, (0, 1, 2, 3, 6)).all():
                raise ValueError(
                    f"the lines of its *{self.keyword.upper()} are truncated or uneven"
                )
            lines = [line + b",0" * (width - 1 - n) for line, n in zip(lines, commas, strict=True)]
        text = re.sub(rb",[ \t]*(?=,)", b",0", b"\n".join(lines))
        values = numbers(text.replace(b",", b" "), f"its *{self.keyword.upper()}")
        if len(values) != width * len(lines):
            raise ValueError(f"its *{self.keyword.upper()} needs one comma between two numbers")
        return values.reshape(-1, width)


def read_cards(path: Path) -> list[Card]:
    """Those of the file, and of the files that it includes."""
    cards: list[tuple[Card, list[bytes]]] = []
    for item in _Job(path).items([path.resolve()], path.parent):
        if isinstance(item, Card):
            cards.append((item, []))
        elif cards:
            cards[-1][1].append(item)
    return [_supported(replace(card, data=b"\n".join(data))) for card, data in cards]


class _Job:
    """An input file, with each file that it names in the place that names it."""

    def __init__(self, path: Path) -> None:
        self._folder, self._sizes = path.parent, list[int]()

    def items(self, chain: list[Path], folder: Path) -> Iterator[Card | bytes]:
        """The keywords and the data of the last of these files, which include each other."""
        text = re.sub(rb"\n\s+", b"\n", b"\n" + as_text(chain[-1].read_bytes()))
        before, *blocks = re.sub(rb"\n\*\*.*", b"", text).split(b"\n*")
        yield before
        for card in map(_card, blocks):
            if card.keyword != "include":
                yield card
            if card.keyword == "include" or (card.keyword in WITH_DATA and "input" in card.options):
                path = self._found(card.options.get("input", ""), folder)
                self._admit(path, chain)
                yield from self.items([*chain, path], path.parent)
            yield card.data

    def _found(self, name: str, beside: Path) -> Path:
        """Abaqus looks in the job's folder. Some other programs look beside the including file."""
        name = name.strip('"').replace("\\", "/")
        names = name, "".join(name.split())
        paths = [folder / own for folder in (self._folder, beside) for own in names]
        if not (found := next(filter(os.path.isfile, paths), None)):
            raise ValueError(f"the file {paths[0]} that it includes is missing")
        return found.resolve()

    def _admit(self, path: Path, chain: list[Path]) -> None:
        if path in chain:
            raise ValueError(f"it includes {path} twice, once within itself")
        self._sizes.append(path.stat().st_size)
        if len(self._sizes) > _MOST_INCLUDES or len(chain) > _DEEPEST:
            raise ValueError(f"it includes too many files: {_EXPORT}")
        require_memory(sum(self._sizes))


def _card(block: bytes) -> Card:
    stream = io.BytesIO(block)
    lines, end = [decoded(stream.readline())], stream.tell()
    keyword, _ = parsed(lines[0])
    while goes_on(keyword, lines[-1], following := decoded(stream.readline())):
        lines.append(following)
        end = stream.tell()
    line = "".join(map(str.strip, lines))
    return Card(*parsed(line), block[end:], line)


def _supported(card: Card) -> Card:
    """The same, unless the mesh would be wrong without a feature that it uses."""
    keyword, options = card.keyword, card.options
    if (
        (keyword in GENERATORS and (keyword != "system" or card.data.strip()))
        or (keyword == "node" and card.choice("system", ("rectangular",)) != "rectangular")
        or (keyword == "element" and "offset" in options)
        or (keyword == "instance" and ("instance" in options or "library" in options))
    ):
        raise ValueError(
            "it makes or moves nodes or elements in a valid but unsupported way, with "
            f"*{card.line}: {_EXPORT}"
        )
    if keyword in (*WITH_DATA, "instance") and re.search(rb"<\w+>", card.data):
        raise ValueError(
            f"the <parameters> in its *{keyword.upper()} are valid, but unsupported: {_EXPORT}"
        )
    return card


def instances(cards: list[Card]) -> Iterator[tuple[Card, str, Array]]:
    """Each card of the assembled model, with the name and the motion of its instance."""
    parts: dict[str, list[Card]] = {}
    part, scope, motion = None, "", _STILL
    placed = any(card.keyword == "instance" for card in cards)
    for card in cards:
        name = card.label("name")
        if card.keyword == "part" and placed:
            part = parts[name] = []
        elif card.keyword in ("part", "instance"):  # Without an assembly, each part stands once.
            scope, motion = name, _motion(card) if placed else _STILL
            if placed and card.label("part") not in parts:
                raise ValueError(f"the part of its instance {name} does not exist")
            for own in [card, *parts.get(card.label("part"), [])]:
                yield own, scope, motion
        elif card.keyword in ("endpart", "endinstance"):
            part, scope, motion = None, "", _STILL
        elif part is not None:
            part.append(card)
        else:
            yield card, scope, motion
    if part is not None or scope:
        raise ValueError("it is truncated: a part or an instance does not end")


def _motion(card: Card) -> Array:
    """A shift, and then a turn by some degrees around the line through two points."""
    from scipy.spatial.transform import Rotation

    values = numbers(card.data.replace(b",", b" "), "its *INSTANCE")
    values = np.pad(values, (3, 0)) if len(values) == 7 else values  # The shift was a blank line.
    if len(values) not in (0, 2, 3, 10) or not np.isfinite(values).all():
        raise ValueError("the position of an instance is damaged")
    shift, start, end, (angle,) = np.split(np.pad(values, (0, 10 - len(values))), [3, 6, 9])
    axis = (end - start) / (np.linalg.norm(end - start) or 1)
    turn = Rotation.from_rotvec(angle * axis, degrees=True).as_matrix()
    return np.column_stack([turn, turn @ (shift - start) + start])
