"""PETSc plumbing: matrices, multigrid, options and object lifetime."""
