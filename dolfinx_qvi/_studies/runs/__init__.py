"""Runs of solves, in which a time or a parameter moves in steps that choose themselves."""
