"""Coulomb friction: at one node, as a law, as a constraint with a history, and its derivatives."""
