"""What the errors of a field are relative to, where its largest value would mislead."""

import numpy as np

from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._qvi.defect.iterate import Iterate
from dolfinx_qvi._runtime.parallel import Array, count, largest

# A field counts with at most this many times its size beside its free motions, but with at least
# this share of its whole size, or its own rounding would not pass.
_DRIFT, _STORED = 30, 1e-7
# A field that its sources cancel to less than this share is measured against this share of them.
# Its rounding is theirs, and would otherwise be taken for an error. A pressure, and a field that a
# bound holds against its load, get the second share: their rounding does not add up over the mesh.
_CANCELLED, _LOCAL = 1e-5, 1e-7


def sizes_without(equation: Equation, x: Array, drift: Array) -> list[float]:
    """The size of each field, but for a long drift in a null space, which would dwarf any error."""
    pairs = zip(equation.sizes(x), equation.sizes(x - drift), strict=True)
    return [min(whole, max(_DRIFT * rest, _STORED * whole)) for whole, rest in pairs]


def with_cancellation(iterate: Iterate, sizes: list[float]) -> list[float]:
    """The sizes of the fields, but none far below what other fields, inputs or loads cause."""
    equation = iterate.equation
    matrix, comm = equation.jacobian.matrix, equation.comm
    contact = np.abs(iterate.r - iterate.law.reduced(iterate.x, iterate.r))
    by_inputs = np.zeros(len(equation.fixed))
    for name, f in equation.inputs.items():
        if (coupling := equation.coupling_matrix(name)) is not None:
            by_inputs = np.maximum(by_inputs, coupling.largest_terms(np.abs(owned(f))))
    diagonal, floors = np.abs(matrix.diagonal), []
    counts = [count(comm, np.ones(len(diagonal))[field]) for field in equation.fields]
    for i, field in enumerate(equation.fields):
        others = equation.spread([0.0 if j == i else size for j, size in enumerate(sizes)])
        sources = np.maximum(by_inputs, matrix.largest_terms(others))[field]
        stiff, stiffness = (diagonal[field] > 0) & ~equation.fixed[field], diagonal
        share = _CANCELLED
        if counts[i] < max(counts):
            # A pressure is stiff through the field that it constrains, whatever its own diagonal.
            larger = equation.spread([many > counts[i] for many in counts])
            stiffness = np.maximum(diagonal, matrix.schur_terms(larger))
            share = _CANCELLED if not count(comm, (stiffness > diagonal)[field]) else _LOCAL
        forces = np.maximum(share * sources, _LOCAL * contact[field])
        floors.append(largest(comm, forces[stiff] / stiffness[field][stiff]))
    return list(map(max, sizes, floors))
