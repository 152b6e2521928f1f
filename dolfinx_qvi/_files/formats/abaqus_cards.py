"""The keywords of an Abaqus input file with their data, and the instances that they belong to."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.formats.source import (
    as_text,
    decoded,
    integers,
    numbers,
    require_memory,
)
from dolfinx_qvi._runtime.parallel import Array

_GENERATORS = "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "system"
_STILL = np.eye(3, 4)


@dataclass(frozen=True)
class Card:
    """A keyword in lower case, its options, and the lines after it."""

    keyword: str
    options: dict[str, str]
    data: bytes

    def rows(self) -> list[list[str]]:
        """The words of each line, with empty ones up to three."""
        lines = [line for line in decoded(self.data).split("\n") if line.strip()]
        rows = [[word.strip(' \t"') for word in line.split(",")] for line in lines]
        return [row + [""] * (3 - len(row)) for row in rows]

    def integers(self) -> Array:
        """All its numbers."""
        where = f"its *{self.keyword.upper()}"
        return integers(numbers(self.data.replace(b",", b" "), where), where)

    def table(self, least: int = 1) -> Array:
        """The numbers of each line, of which there are more than ``least``. Blanks are zeros."""
        text = re.sub(rb"[, \t]+(?=\n)", b"", self.data.lower().replace(b"d", b"e") + b"\n")
        lines = [line for line in text.split(b"\n") if line]
        commas = np.array([line.count(b",") for line in lines], int)
        width = 1 + int(commas.max(initial=least))
        if (commas != width - 1).any():
            if commas.min() < least or width > 4:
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
    seen = {path.resolve()}
    cards = []
    for block in re.split(rb"\n[ \t]*\*", b"\n" + _text(path, seen))[1:]:
        # A line of options goes on after a comma, if another option follows.
        line, _, data = re.sub(rb"\A(.*,)[ \t]*\n(?=.*=)", rb"\1", block, count=1).partition(b"\n")
        card = _card(line, data)
        if card.keyword in ("node", "element") and "input" in card.options:
            card = replace(card, data=_included(path, card.options["input"], seen))
        polar = card.keyword == "node" and card.options.get("system", "r").lower() != "r"
        if polar or (card.keyword in _GENERATORS and (data.strip() or card.keyword == "import")):
            raise ValueError(
                f"it computes nodes or elements with *{decoded(line).strip()}: export the mesh "
                "with all of them listed in x, y and z"
            )
        cards.append(card)
    return cards


def _card(line: bytes, data: bytes) -> Card:
    keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', decoded(line)) or [""]
    options = {k.strip().lower(): v.strip(' \t"') for k, _, v in (w.partition("=") for w in words)}
    return Card("".join(keyword.lower().split()), options, data)


def _text(path: Path, seen: set[Path]) -> bytes:
    text = re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + as_text(path.read_bytes()))
    return re.sub(
        rb"\n[ \t]*\*((?i:include)[ \t]*,.*)",
        lambda found: _included(path, _card(found[1], b"").options.get("input", ""), seen),
        text,
    )


def _included(parent: Path, name: str, seen: set[Path]) -> bytes:
    path = (parent.parent / name.replace("\\", "/")).resolve()
    if not path.is_file():
        raise ValueError(f"the file {path} that it includes is missing")
    if path in seen:
        raise ValueError(f"it includes {path} twice: copy that file's lines into it")
    seen.add(path)
    require_memory(path.stat().st_size)
    return _text(path, seen)


def instances(cards: list[Card]) -> Iterator[tuple[Card, str, Array]]:
    """Each card of the assembled model, with the name and the motion of its instance."""
    parts: dict[str, list[Card]] = {}
    part, scope, motion = None, "", _STILL
    placed = any(card.keyword == "instance" for card in cards)
    for card in cards:
        name = card.options.get("name", "").lower()
        if card.keyword == "part" and placed:
            part = parts[name] = []
        elif card.keyword in ("part", "instance"):  # Without an assembly, each part stands once.
            scope, motion = name, _motion(card) if placed else _STILL
            if placed and card.options.get("part", "").lower() not in parts:
                raise ValueError(f"the part of its instance {name} does not exist")
            for own in [card, *parts.get(card.options.get("part", "").lower(), [])]:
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
    if len(values) not in (0, 2, 3, 10) or not np.isfinite(values).all():
        raise ValueError("the position of an instance is damaged")
    shift, start, end, (angle,) = np.split(np.pad(values, (0, 10 - len(values))), [3, 6, 9])
    axis = (end - start) / (np.linalg.norm(end - start) or 1)
    turn = Rotation.from_rotvec(angle * axis, degrees=True).as_matrix()
    return np.column_stack([turn, turn @ (shift - start) + start])
