"""Linear solves restricted to the free directions, multigrid, and block systems."""
