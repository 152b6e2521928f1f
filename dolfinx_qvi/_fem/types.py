"""Names for the kinds of data that a problem holds."""

from collections.abc import Callable
from typing import TypeAlias

import ufl
from dolfinx import fem

from dolfinx_qvi._runtime.parallel import Array

Expr: TypeAlias = ufl.core.expr.Expr
"""A UFL expression. Each ``Function`` and ``Constant`` is one."""

Datum: TypeAlias = fem.Function | fem.Constant
"""Something in a form whose values can change."""

Scalar: TypeAlias = float | Expr
"""A number or a scalar UFL expression."""

Field: TypeAlias = Scalar | Callable[[Array], Array]
"""The same, or a NumPy callable of x."""

Tunable: TypeAlias = float | fem.Constant
"""A number, which may be in a form that can change later."""
