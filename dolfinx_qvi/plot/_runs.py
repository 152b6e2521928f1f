"""Pictures of the results of a run, against its parameter."""

from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._qvi.result import Result, require_result
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import largest
from dolfinx_qvi.plot._support import CONTACT, Target, finished, new_axes, on_first_rank

Quantity = Callable[[Result], float]
Quantities = Quantity | Mapping[str, Quantity] | None

_STYLES = {True: ("-", "stable"), False: ("--", "unstable"), None: (":", "unknown")}


class _Row(NamedTuple):
    parameter: float
    values: list[float]
    stable: bool | None
    fold: bool


def curve(
    results: Iterable[Result],
    path: Target = None,
    *,
    quantity: Quantities = None,
    parameter: str = "parameter",
) -> Any:
    """A quantity against the time or the parameter of a run.

    Args:
        results: Those of :func:`evolve` or :func:`follow`, as a list or as they come. One that has
            not converged is left out.
        path: Where to save the picture.
        quantity: A function from a result to a number, which all ranks call, or a dict of them by
            label. By default the coefficient of u that is furthest from zero.
        parameter: The label of the horizontal axis.
    """
    comm, labels, rows = _measured(results, quantity)
    return on_first_rank(
        comm,
        lambda: against(
            parameter,
            [row.parameter for row in rows],
            dict(zip(labels, np.transpose([row.values for row in rows]), strict=True)),
            path,
        ),
    )


def against(name: str, x: Iterable[float], curves: Mapping[str, Any], path: Target) -> Any:
    """The figure for lists of numbers."""
    axes = new_axes(xlabel=name, ylabel=next(iter(curves)) if len(curves) == 1 else None)
    for label, y in curves.items():
        axes.plot(x, y, "o-", markersize=3, label=label if len(curves) > 1 else None)
    return finished(axes, path)


def branch(
    results: Iterable[Result],
    path: Target = None,
    *,
    quantity: Quantities = None,
    parameter: str = "parameter",
) -> Any:
    """The same as a branch diagram: solid where it is stable, dashed where not, with its folds."""
    comm, labels, rows = _measured(results, quantity)

    def draw() -> Any:
        axes = new_axes(xlabel=parameter, ylabel=labels[0] if len(labels) == 1 else None)
        for i, label in enumerate(labels):
            for stable, (style, kind) in _STYLES.items():
                if points := _pieces(rows, i, stable):
                    name = kind if len(labels) == 1 else f"{label}, {kind}"
                    axes.plot(*np.transpose(points), style, color=f"C{i}", label=name)
        if folds := [(row.parameter, y) for row in rows if row.fold for y in row.values]:
            axes.plot(*np.transpose(folds), "o", color=CONTACT, label="fold")
        return finished(axes, path)

    return on_first_rank(comm, draw)


def _pieces(rows: list[_Row], column: int, stable: bool | None) -> list[tuple[float, float]]:
    """The steps that have this stability, with NaN between those that do not join."""
    points: list[tuple[float, float]] = []
    for a, b in pairwise(rows):
        kinds = [row.stable for row in (a, b) if not row.fold] or [None]
        if (False if False in kinds else None if None in kinds else True) is stable:
            start, end = ((row.parameter, row.values[column]) for row in (a, b))
            points += [end] if points[-1:] == [start] else [(np.nan, np.nan), start, end]
    return points[1:]


def _measured(
    results: Iterable[Result], quantity: Quantities
) -> tuple[MPI.Comm, list[str], list[_Row]]:
    if quantity is None:
        quantity = {"extreme value of u": _extreme}
    by_label = quantity if isinstance(quantity, Mapping) else {"": quantity}
    if not by_label or not all(
        callable(own) and not hasattr(own, "ufl_domain") for own in by_label.values()
    ):
        raise TypeError("quantity must be a function from a Result to a number, or a dict of them")
    if not isinstance(results, Iterable):
        raise TypeError(f"results must be those of evolve or follow, not {type(results).__name__}")
    rows = []
    for result in results:
        require_result(result)
        if result.parameter is None:
            raise ValueError("a result has no parameter, since it is not from evolve or follow")
        if result.converged:
            with collective(comm := result.u.function_space.mesh.comm):
                values = [_number(own(result)) for own in by_label.values()]
            rows.append(_Row(result.parameter, values, result.stable, result.fold))
    if not rows:
        raise ValueError(
            "there are no results to draw. Those of a run can be gone through only once"
        )
    return comm, list(by_label), rows


def _number(value: object) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"quantity must return one number, not {value!r}")
    return float(value)


def _extreme(result: Result) -> float:
    comm, x = result.u.function_space.mesh.comm, owned(result.u)
    return max(largest(comm, x), -largest(comm, -x), key=abs)
