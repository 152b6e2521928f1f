"""The solver: H and its Newton system, the judge, the ladder and the result."""
