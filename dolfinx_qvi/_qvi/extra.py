"""The further fields that a user wants in a file or a picture."""

from collections.abc import Collection, Mapping

import ufl

from dolfinx_qvi._constraints.expressions import check_expression
from dolfinx_qvi._fem.types import Expr, Scalar
from dolfinx_qvi._qvi.result import Result

Extra = Mapping[str, Scalar | Expr] | None


def checked_extra(extra: Extra, result: Result, taken: Collection[str]) -> dict[str, Expr]:
    """The expressions by name. Raises unless each has values on the mesh, and a name of its own."""
    if not isinstance(extra, Mapping | None):
        raise TypeError(f"extra must be a dict from names to UFL expressions, not {extra!r}")
    for name, expression in (extra or {}).items():
        if not isinstance(name, str) or not name.strip() or "/" in name:
            raise ValueError(f"the name of an extra field must be text without a slash: {name!r}")
        if name in taken:
            raise ValueError(f"the extra field {name!r} has the name of one of the result's")
        label = f"the extra field {name!r}"
        check_expression(label, expression, result.u.function_space.mesh)
        if ufl.algorithms.extract_type(ufl.as_ufl(expression), ufl.geometry.GeometricFacetQuantity):
            raise ValueError(f"{label} holds a quantity of facets, which has no value in a cell")
    return {name: ufl.as_ufl(expression) for name, expression in (extra or {}).items()}
