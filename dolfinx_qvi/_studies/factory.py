"""What the studies share that make a problem anew on each of several meshes."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dolfinx.mesh import Mesh

from dolfinx_qvi._errors import GhostsError, InfeasibleError, StepFailure, UndefinedError
from dolfinx_qvi._mesh.tags import Tags
from dolfinx_qvi._petsc.options import UnreadOptionsWarning
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime.failures import collective

MakeProblem = Callable[..., Problem]


def problem_on(mesh: Mesh, tags: Tags, make_problem: MakeProblem) -> Problem:
    """The user's problem. Collective."""
    with collective(mesh.comm):
        problem = make_problem(mesh, **tags)
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a Problem, not {type(problem).__name__}")
        if problem.mesh is not mesh:
            raise ValueError("make_problem must build its problem on the mesh that it is given")
    return problem


def check_ball_suits_any_mesh(options: Mapping[str, Any]) -> None:
    """Raise if its center lives on one."""
    if hasattr(getattr(options.get("ball"), "center", None), "ufl_shape"):
        raise ValueError("the ball's center must suit every mesh: give a number or a callable of x")


def is_for_coarseness(error: Exception) -> bool:
    """Whether a finer mesh may mend it: bounds may cross, or a root be NaN, for want of nodes."""
    # Only the first mesh can be without ghosts.
    return isinstance(error, StepFailure | GhostsError | InfeasibleError | UndefinedError)


@contextmanager
def on_a_coarse_mesh() -> Iterator[None]:
    """It may be factorised, and then reads none of the options for multigrid."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnreadOptionsWarning)
        yield
