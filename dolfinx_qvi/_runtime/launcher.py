"""Notices tasks that a launcher has started together, but that MPI has not joined."""

import os

from mpi4py import MPI

_MEANT = "DOLFINX_QVI_SEPARATE_TASKS"
_OWN_MPIEXEC = "Use the mpiexec of the MPI that mpi4py was built with, which is {mpi}."
_SRUN = (
    "Give srun the option --mpi=pmix for Open MPI, or --mpi=pmi2 for MPICH and its relatives. "
    "This is {mpi}, and 'srun --mpi=list' shows the choices."
)
# Each launcher's variable for its number of tasks. An mpiexec may start its helpers through the
# scheduler, whose count is then that of the helpers, so the first that is set decides.
_COUNTS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpiexec",
    "PMI_SIZE": "an mpiexec of MPICH's kind",
    "SLURM_STEP_NUM_TASKS": "srun",
}


def separate_copies() -> str | None:
    """What to tell the user, if this job of one rank is one of several copies by mistake."""
    variable = next((name for name in _COUNTS if os.environ.get(name, "").isdecimal()), None)
    if MPI.COMM_WORLD.size > 1 or not variable or os.environ.get(_MEANT, "0") not in ("", "0"):
        return None
    launcher, tasks = _COUNTS[variable], int(os.environ[variable])
    if (
        variable == "PMI_SIZE"
        and "SLURM_STEP_ID" in os.environ
        and "MPI_LOCALNRANKS" not in os.environ
    ):
        launcher = "srun"  # With --mpi=pmi2.
    # With --pty, the shell that the user types in is the one task that starts anything.
    if tasks < 2 or (variable == "SLURM_STEP_NUM_TASKS" and "SLURM_PTY_PORT" in os.environ):
        return None
    remedy = (_SRUN if launcher == "srun" else _OWN_MPIEXEC).format(mpi=MPI.get_vendor()[0])
    return (
        f"{launcher} has started {tasks} tasks, but MPI has not joined them, so each would solve "
        f"the whole problem alone. {remedy} If the tasks are meant to be separate jobs, set "
        f"{_MEANT}=1."
    )
