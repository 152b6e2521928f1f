"""One measurement of adaptive refinement, as measure.py makes its own.

The problems are those of the tests, whose solutions are known.
"""

import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

from measure import COMM, main, peak_memory, timed

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.spaces import global_size, owned_size

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exact

_OVERHEAD = "estimate", "refinement", "transfer"  # Refinement includes marking.


def _known(name: str, degree: int) -> Any:
    """The problem, once its forms are compiled."""
    known = getattr(exact, name)(degree)
    qvi.solve_adaptive(known, known.mesh(), max_dofs=600, raise_on_failure=False)
    return known


def effectivity(name: str, degree: int, max_dofs: int) -> dict[str, list[float]]:
    """The estimate over the true error, on each level."""
    known, problems = _known(name, degree), []

    def make_problem(mesh: Any) -> qvi.Problem:
        problems.append(known(mesh))
        return problems[-1]

    levels = qvi.solve_adaptive(make_problem, known.mesh(), max_dofs=max_dofs).levels
    pairs = zip(levels, problems[-len(levels) :], strict=True)
    return {"ratios": [level.discretization_error / known.error(p.u) for level, p in pairs]}


def adaptive(name: str, tolerance: str, repeats: int) -> dict[str, float]:
    """The whole run in degree 2: its time, and the shares of adapting and of the survey in it."""
    known = _known(name, 2)
    runs = [
        timed(lambda: qvi.solve_adaptive(known, known.mesh(), tolerance=float(tolerance)))
        for _ in range(repeats)
    ]
    seconds, result = min(runs, key=lambda run: run[0])
    V, phases = result.u.function_space, result.work.seconds
    return _figures(known, seconds, result) | {
        "estimate": result.discretization_error,
        "levels": len(result.levels),
        "balance": COMM.allreduce(owned_size(V), MPI.MAX) * COMM.size / global_size(V),
        "adapting": sum(phases[phase] for phase in _OVERHEAD) / seconds,
        "survey": phases["survey"] / seconds,
    }


def uniform(name: str, degree: int, refinements: int, repeats: int) -> dict[str, float]:
    """Nested iteration from the same first mesh."""
    known = _known(name, degree)
    runs = (
        timed(lambda: qvi.solve_nested(known, known.mesh(), refinements)) for _ in range(repeats)
    )
    return _figures(known, *min(runs, key=lambda run: run[0]))


def _figures(known: Any, seconds: float, result: qvi.Result) -> dict[str, float]:
    size = global_size(result.u.function_space)
    return {"seconds": seconds, "unknowns": size, "error": known.error(result.u)}


def adaptive_memory(name: str, degree: int, tolerance: str, path: str) -> dict[str, int]:
    """The peak memory of the run, which then leaves its mesh in the file."""
    known = _known(name, degree)
    result = qvi.solve_adaptive(known, known.mesh(), tolerance=float(tolerance))
    figures = {"bytes": peak_memory(), "unknowns": result.levels[-1].dofs}
    qvi.save_solution(path, result, overwrite=True)
    return figures


def single_memory(name: str, degree: int, path: str) -> dict[str, int]:
    """That of one solve on that mesh."""
    qvi.solve(getattr(exact, name)(degree)(qvi.read_mesh(path).mesh))
    return {"bytes": peak_memory()}


if __name__ == "__main__":
    main(globals())
