"""Builds the KSP of one equation, from a strategy and the user's options."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._linear import multigrid
from dolfinx_qvi._linear.levels import Levels
from dolfinx_qvi._linear.restriction import Restriction
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.krylov import cholesky_options, create_ksp
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.parallel import count

FACTORIZATIONS = {"lu", "cholesky", "redundant"}
# Preconditioners whose preconditioned residual is a fair estimate of the error.
_OPTIMAL = {"mg", "gamg", "hypre", "ml", *FACTORIZATIONS}
# Those that are symmetric for a symmetric matrix, as CG needs. Restricted Schwarz is not.
_SYMMETRIC = {"none", "jacobi", "bjacobi", "sor", "icc", "ilu", *_OPTIMAL}
# Our smoother serves a V-cycle from zero. With these options, the cycle may be another.
_OWN_CYCLE = "mg_levels_", "mg_fine_", "pc_mg_", "ksp_type"
_WEAK_MAX_IT = 10_000  # PETSc's own default: a one-level method needs more on each finer mesh.


@dataclass(frozen=True)
class Strategy:
    """How to solve the systems of one equation.

    Attributes:
        direct: Factorise instead of iterating.
        may_switch: Factorise after all if multigrid fails.
        hierarchy: The prolongators.
        small: A Cholesky factor, if there is one, is a cheaper preconditioner than multigrid.
        split: For a space with parts, sets up a PCFIELDSPLIT.
        mixed: Whether the parts are too unlike for one algebraic hierarchy.
        plain: Whether the space is scalar, and of degree 1.
        by_rows: Whether the fine levels may smooth the components of a node one at a time.
    """

    direct: bool
    may_switch: bool
    hierarchy: multigrid.Hierarchy
    small: bool = False
    split: Callable[[PETSc.PC, str], None] | None = None
    mixed: bool = False
    plain: bool = False
    by_rows: bool = False


@dataclass(frozen=True)
class Choices:
    """What the user's options settle about a KSP."""

    pc_type: str | None
    own_ksp_type: bool
    own_solver: bool
    fixed_rtol: bool

    @property
    def iterative_pc(self) -> bool:
        """Whether the user's preconditioner needs a Krylov method around it."""
        return self.pc_type not in (None, *FACTORIZATIONS)


def users_choices(context: Context, name: str) -> Choices:
    """Those for the "obstacle" or "state" equation."""
    chosen = {key.removeprefix(f"{name}_"): v for key, v in context.options.chosen(name).items()}
    return Choices(
        pc_type=chosen.get("pc_type"),
        own_ksp_type="ksp_type" in chosen,
        own_solver=any(key.startswith(("ksp_type", "ksp_max_it", "pc_")) for key in chosen),
        fixed_rtol="ksp_rtol" in chosen,
    )


@dataclass
class Setup:
    """A KSP, and the system that it is ready for.

    Attributes:
        assumes_energy: Whether CG was our choice, made for a symmetric matrix.
        exact: Whether the preconditioner is known to be the inverse, whatever its type.
    """

    name: str
    operator: Matrix
    ksp: PETSc.KSP
    choices: Choices
    direct: bool
    assumes_energy: bool
    exact: bool = False
    levels: Levels | None = None
    system: Restriction | None = None

    @property
    def pc_type(self) -> str:
        """PETSc's name for the preconditioner."""
        return self.ksp.getPC().getType()

    @property
    def optimal(self) -> bool:
        """Whether one application of the preconditioner gives about the solution."""
        return self.exact or self.pc_type in _OPTIMAL

    @property
    def stands_alone(self) -> bool:
        """Whether one application of the PC comes near the solution, smooth parts included."""
        return self.optimal or (self.pc_type == "fieldsplit" and not self.choices.iterative_pc)

    def prepare(self, system: Restriction) -> None:
        """Get ready for the system that the operator now holds."""
        if self.levels is not None:
            if self.system is not None:
                self.levels.follow(system)
            if not self.levels.prepare_smoothers(symmetric=system.symmetric):
                raise _no_diagonal(self.name)
        elif self.choices.pc_type in ("sor", "mg", "gamg"):
            _require_diagonal(self.name, self.operator)
        with self.operator.context.options.blamed(f"{self.name}_"):
            self.ksp.setUp()
        self.system = system

    def release(self) -> None:
        """Free the KSP and its levels. Collective."""
        self.operator.context.release(self.ksp)
        if self.levels is not None:
            self.levels.release()


def build(
    name: str,
    operator: Matrix,
    system: Restriction,
    strategy: Strategy,
    *,
    like: Matrix,
    direct: bool,
    energy: bool,
) -> Setup:
    """A KSP for the operator, with a multigrid hierarchy that suits the matrix ``like``."""
    context, section = operator.context, f"{name}_"
    choices = users_choices(context, name)
    splits = strategy.split is not None and (
        choices.pc_type == "fieldsplit"
        or (strategy.mixed and not (choices.pc_type or strategy.hierarchy.geometric))
    )
    cholesky = strategy.small and energy and not direct and not context.options.chosen(section)
    has_levels = not (direct or splits or cholesky) and choices.pc_type in (None, "mg")
    if has_levels:
        _require_diagonal(name, operator)
    prolongators = strategy.hierarchy.prolongators(like, section) if has_levels else []

    if choices.pc_type in ("gamg", "hypre", "ml"):
        strategy.hierarchy.attach_near_null_space(operator.mat)

    symmetric_pc = choices.pc_type in _SYMMETRIC or choices.pc_type is None
    cg = energy and symmetric_pc and not direct and not choices.own_ksp_type
    method = "preonly" if direct else "cg" if cg else "gmres"
    ksp = create_ksp(context, section, operator.mat, method, "lu" if direct else "none")
    setup = Setup(name, operator, ksp, choices, direct, assumes_energy=cg)
    if cg:
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    if choices.iterative_pc and choices.pc_type not in _OPTIMAL:
        ksp.setTolerances(max_it=_WEAK_MAX_IT)
    if strategy.split is not None and splits and not direct:
        strategy.split(ksp.getPC(), section)
    elif cholesky:
        context.options.suggest(section, cholesky_options(context))
    elif prolongators:
        ksp.getPC().setType("mg")
        setup.levels = Levels(ksp.getPC(), prolongators, operator, system)
        options = multigrid.coarse_options(context, section, setup.levels.coarsest)
        own_cycle = context.options.chosen(*(section + name for name in _OWN_CYCLE))
        if own_cycle:
            options |= multigrid.sor()
        else:
            left = setup.levels.take_over_smoothing(ksp.getPC(), by_rows=strategy.by_rows)
            for level in range(1, left + 1):
                options |= multigrid.sor(level)
        context.options.suggest(section, options)
    elif has_levels:  # But nothing to coarsen.
        context.options.suggest(section, multigrid.exact_options(context, section, operator.mat))
        setup.exact = choices.pc_type is None
    with context.options.blamed(section):
        ksp.setFromOptions()
    return setup


def _require_diagonal(name: str, operator: Matrix) -> None:
    """PETSc's Gauss-Seidel would raise on one rank only, and leave its KSP corrupt."""
    if count(operator.context.comm, operator.diagonal == 0):
        raise _no_diagonal(name)


def _no_diagonal(name: str) -> StepFailure:
    return StepFailure("singular", f"the {name} system has a zero on its diagonal")
