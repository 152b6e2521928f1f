"""Wrappers of PETSc: matrices, KSPs, options and object lifetime."""
