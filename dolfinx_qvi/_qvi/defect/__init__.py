"""The ways in which the judge measures the error of an equation, and of the two together."""
