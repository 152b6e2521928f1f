"""The smoothed Moreau–Yosida penalty, integrated with the lumped mass."""

from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._runtime.parallel import Array

PATH = tuple(10.0**-j for j in range(7))
"""The values of ρ that ``path_following`` goes through."""


@dataclass(frozen=True)
class Huber:
    """The force σ(x − upper)/ρ − σ(lower − x)/ρ, with σ the Huber function of width ρ."""

    rho: float
    box: Box
    mass: Array

    def force(self, x: Array) -> Array:
        """The nodal forces."""
        excess = x - self.box.clip(x)
        curved = np.clip(excess, -self.rho, self.rho)
        return self.mass / self.rho * (excess - curved + curved * np.abs(curved) / (2 * self.rho))

    def depth(self, force: Array) -> Array:
        """How far past its bound each node must go to meet so large a force."""
        linear = np.abs(force) * self.rho / np.where(self.mass > 0, self.mass, np.inf)
        return np.where(
            linear < self.rho / 2, np.sqrt(2 * self.rho * linear), linear + self.rho / 2
        )

    def slope(self, x: Array) -> Array:
        """Their derivative."""
        return self.mass / self.rho * np.minimum(np.abs(x - self.box.clip(x)) / self.rho, 1.0)
