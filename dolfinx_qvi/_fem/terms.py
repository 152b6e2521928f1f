"""Scalar expressions as graphs of a few operations, which NumPy evaluates at any points."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from dolfinx_qvi._fem.points import Points
from dolfinx_qvi._runtime.parallel import Array

# A condition is 0 or 1. The last operand of "max" and "min" is the condition that picks the first.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "power": np.power,
    "negative": lambda a: np.less(a, 0) * 1.0,
    "zero": lambda a: np.equal(a, 0) * 1.0,
    "where": np.where,
    "max": lambda a, b, _: np.fmax(a, b),
    "min": lambda a, b, _: np.fmin(a, b),
    "exp": np.exp,
    "ln": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": lambda y, x, *_: np.arctan2(y, x),
    "erf": scipy.special.erf,
}


@dataclass(frozen=True, eq=False)
class Term:
    """An operation, a "number", a "field" that is read at the points, or an "argument" of a form.

    Attributes:
        name: Which of those.
        operands: Those of an operation.
        content: The number, the field's reader, or the argument's number and slot.
        moves: Whether it depends on an unknown or on an argument.
        linear: Whether it only adds up multiples of fields.
    """

    name: str
    operands: tuple["Term", ...] = ()
    content: Any = None
    moves: bool = False
    linear: bool = True

    def is_number(self, value: float) -> bool:
        return self.name == "number" and self.content == value


class Terms:
    """Makes terms, equal ones only once, and computes at once what depends on numbers alone."""

    def __init__(self) -> None:
        self._known: dict[object, Term] = {}

    def number(self, value: float) -> Term:
        return self._known.setdefault(float(value), Term("number", content=float(value)))

    def leaf(self, key: object, name: str, content: Any, *, moves: bool = False) -> Term:
        """A field or an argument, which the key tells from all others."""
        return self._known.setdefault(key, Term(name, content=content, moves=moves))

    def __call__(self, name: str, *given: Term | float) -> Term:
        """An operation."""
        operands = tuple(a if isinstance(a, Term) else self.number(a) for a in given)
        numbers = [a.content for a in operands if a.name == "number"]
        if len(numbers) == len(operands):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[name](*numbers))
        if simpler := self._simpler(name, operands):
            return simpler
        linear = all(a.linear for a in operands) and (
            name == "add" or (name == "multiply" and bool(numbers))
        )
        term = Term(name, operands, None, any(a.moves for a in operands), linear)
        return self._known.setdefault((name, *operands), term)

    def minus(self, a: Term | float, b: Term | float) -> Term:
        return self("add", a, self("multiply", -1, b))

    def less(self, a: Term | float, b: Term | float) -> Term:
        return self("negative", self.minus(a, b))

    def _simpler(self, name: str, operands: tuple[Term, ...]) -> Term | None:
        if name == "where" and operands[0].name == "number":
            return operands[1 if operands[0].content else 2]
        if name == "where" and operands[1] is operands[2]:
            return operands[1]
        if name not in ("add", "multiply"):
            return None
        for a, b in operands, operands[::-1]:
            if a.is_number(name == "multiply"):
                return b
            if a.is_number(0):
                return a
        same = name == "multiply" and operands[0] is operands[1]
        return self("power", operands[0], 2) if same else None


def in_order(terms: Iterable[Term]) -> list[Term]:
    """These and all within them, each after its operands."""
    found: dict[Term, None] = {}
    waiting = [(term, False) for term in terms][::-1]
    while waiting:
        term, is_ready = waiting.pop()
        if is_ready:
            found[term] = None
        elif term not in found:
            waiting += [(term, True), *((operand, False) for operand in term.operands)]
    return list(found)


def evaluate(terms: Iterable[Term], points: Points) -> dict[Term, Array]:
    """The values of these and of all within them."""
    values: dict[Term, Any] = {}
    for term in in_order(terms := list(terms)):
        if term.operands:
            values[term] = OPERATIONS[term.name](*(values[a] for a in term.operands))
        else:
            values[term] = term.content(points) if term.name == "field" else term.content
    return values | {term: np.broadcast_to(values[term], len(points.cells)) for term in terms}
