"""Notices forms that hold a step of their own, which :func:`evolve` cannot set."""

import math
import warnings
from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.types import Datum, Expr
from dolfinx_qvi._problems.statement import Statement


class FixedStep:
    """The numbers in a problem's forms that seem to be the length of a step.

    Args:
        statement: That of the problem.
        histories: The functions that hold the step before. Without any, there is no such number.
        moving: The data that the run sets.
        first: The length that the user has given.
    """

    def __init__(
        self,
        statement: Statement,
        histories: Sequence[fem.Function],
        moving: list[Datum],
        first: float | None,
    ) -> None:
        forms = [leaf for leaf in statement.leaves() if isinstance(leaf, ufl.Form) and histories]

        def is_fixed(number: Expr) -> bool:
            is_number = isinstance(number, fem.Constant | ufl.classes.ScalarValue)
            return is_number and not (number.ufl_shape or symbolic.contains(moving, number))

        quotients = (q.ufl_operands for f in forms for q in extract_type(f, ufl.classes.Division))
        divisors = [
            abs(float(bottom))
            for top, bottom in quotients
            if is_fixed(bottom) and _is_a_change(top, statement.unknowns, histories)
        ]
        numbers = (
            n for f in forms for n in (*f.constants(), *extract_type(f, ufl.classes.FloatValue))
        )
        self._suspects = sorted(divisors) + [
            float(n) for n in numbers if is_fixed(n) and float(n) == first
        ]
        self._is_certain = first in divisors
        if self._is_certain:
            self._suspects = [first or 0.0]

    def check(self, length: float) -> None:
        """Raise, or in doubt warn once, if the time has moved by another length."""
        if not self._suspects or any(math.isclose(length, own) for own in self._suspects):
            return
        text = (
            f"the forms seem to hold a step of {self._suspects[0]:g}, but time has to move by "
            f"{length:g}. Write that step as a Constant, and give the Constant itself as step."
        )
        if self._is_certain:
            raise ValueError(text)
        self._suspects = []
        warnings.warn(text, stacklevel=2)


def _is_a_change(
    expression: Expr, unknowns: Sequence[fem.Function], histories: Sequence[fem.Function]
) -> bool:
    """Whether it is a plain difference of an unknown and a history."""
    holds_both = all(
        any(symbolic.contains(expression, f) for f in own) for own in (unknowns, histories)
    )
    subtracts = any(float(n) == -1 for n in extract_type(expression, ufl.classes.ScalarValue))
    is_plain = len(symbolic.data_of(expression)) == 2
    return (
        holds_both
        and subtracts
        and is_plain
        and not extract_type(expression, ufl.classes.Derivative)
    )
