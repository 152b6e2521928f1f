"""The discretisation error: how large it is, where it arises, and which cells to refine."""
