"""Adaptivity: how large the discretisation error is, where it arises, and what to refine."""
