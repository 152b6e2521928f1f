"""Where the fields of a run are heading. That predicts a step, and so measures its error."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.spaces import fields_of, function_like, load, owned
from dolfinx_qvi._runtime.parallel import Array, largest

Values = Sequence[Array]
"""The owned coefficients of each function."""


class Miss(NamedTuple):
    """The largest relative error of any field, and the number of that field."""

    error: float
    field: int


class Trend:
    """That of some functions, by their names for messages. Its methods are collective.

    Attributes:
        rates: For each, its change per length in the last step, if that is ``known``.
        predicts: Whether going on at those rates would have served in the last step.
        names: That of each field.
        owners: For each field, the number of its function.
        sizes: The largest magnitude that each field has had.
    """

    def __init__(self, functions: Sequence[tuple[str, fem.Function]]) -> None:
        self._comm = functions[0][1].function_space.mesh.comm
        self.rates = [function_like(f, 0.0, "rate") for _, f in functions]
        self.known = self.predicts = False
        self.names, self.owners, self._rows = list[str](), list[int](), list[Array | slice]()
        for number, (name, f) in enumerate(functions):
            for i, rows in enumerate(fields := fields_of(f.function_space)):
                self.names.append(f"field {i} of {name}" if len(fields) > 1 else name)
                self.owners.append(number)
                self._rows.append(rows)
        self.sizes = [0.0] * len(self._rows)

    def expected(self, before: Values, length: float) -> list[Array]:
        """The values after a step at the present rates."""
        with np.errstate(invalid="ignore"):
            return [x + length * owned(rate) for x, rate in zip(before, self.rates, strict=False)]

    def grow(self, values: Values) -> None:
        """Take in the sizes of a solution."""
        self.sizes = [*map(max, self.sizes, self._largest(values))]

    def awaken(self, values: Values, others: Values) -> None:
        """Give a size to the fields that have none, from two estimates of a step.

        One that grows as a power from zero would err by as large a share in any shorter step.
        """
        if not all(self.sizes):
            pairs = zip(self._largest(values), self._largest(others), strict=True)
            found = (min(a, b or a) for a, b in pairs)
            self.sizes = [size or new for size, new in zip(self.sizes, found, strict=True)]

    def miss(self, values: Values, others: Values, floors: Sequence[float] = ()) -> Miss:
        """How far some are from others. The first fields may have ``floors`` for their sizes."""
        with np.errstate(invalid="ignore"):
            gaps = self._largest([a - b for a, b in zip(values, others, strict=True)])
        sizes = map(max, zip_longest(self.sizes, self._largest(values), floors, fillvalue=0.0))
        shares = [gap / size if size else 0.0 for gap, size in zip(gaps, sizes, strict=True)]
        return Miss(max(shares), int(np.argmax(shares)))

    def note(self, before: Values, after: Values, length: float) -> None:
        """Take in a step from one solution to another."""
        self.predicts = not self.known or (
            self.miss(after, self.expected(before, length)).error < self.miss(after, before).error
        )
        with np.errstate(invalid="ignore"):
            for rate, a, b in zip(self.rates, before, after, strict=True):
                load(rate, (b - a) / length)
        self.known = True

    def forget(self) -> None:
        """The fields have jumped."""
        self.known = self.predicts = False

    def _largest(self, values: Values) -> list[float]:
        """In each field. A history may be infinite where it stands for no bound."""
        parts = (values[i][rows] for i, rows in zip(self.owners, self._rows, strict=True))
        return [largest(self._comm, np.abs(part[np.isfinite(part)])) for part in parts]
