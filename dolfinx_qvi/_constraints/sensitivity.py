"""How a solution follows the data of its constraints."""

from typing import NamedTuple

import numpy as np

from dolfinx_qvi._constraints.imposed import Imposed
from dolfinx_qvi._constraints.sources import Source
from dolfinx_qvi._fem.spaces import owned_size
from dolfinx_qvi._petsc.operators import Local, Operator
from dolfinx_qvi._runtime.parallel import Array


class Sensitivity(NamedTuple):
    """What a change of one source does to a solution, as maps from the space of its nodes.

    Attributes:
        source: The source.
        lift: Gives a move that keeps the active conditions on their limits.
        force: Gives the change of their forces, as they turn.
    """

    source: Source
    lift: Operator
    force: Operator


def at_nodes(imposed: Imposed, rows: Array, values: Array, size: int) -> Operator:
    """The map from each node of a constraint to these values, in some of so many rows."""
    shape = size, owned_size(imposed.nodes.V)
    columns = np.arange(shape[1])[imposed.nodes.rows, None]
    return Operator.of(Local.from_entries(shape, [(rows, columns, values)]))
