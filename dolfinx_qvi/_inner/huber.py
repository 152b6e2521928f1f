"""The smoothed Moreau–Yosida penalty, integrated with the lumped mass."""

from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._constraints.law import Law, Springs
from dolfinx_qvi._runtime.parallel import Array


@dataclass(frozen=True)
class Huber:
    """The force σ(excess)/ρ on each condition of a law, with σ the Huber function of width ρ."""

    rho: float
    law: Law
    mass: Array

    def side(self, x: Array) -> Array:
        """The limits that x has passed."""
        return self.law.limits.side(self.law.values(x))

    def force(self, x: Array) -> Array:
        """The nodal forces."""
        excess = self._excess(x)
        curved = np.clip(excess, -self.rho, self.rho)
        smoothed = excess - curved + curved * np.abs(curved) / (2 * self.rho)
        return self.law.spread(self.mass / self.rho * smoothed)

    def springs(self, x: Array) -> Springs:
        """Their derivative."""
        slope = np.minimum(np.abs(self._excess(x)) / self.rho, 1.0)
        return self.law.springs(self.mass / self.rho * slope)

    def sinking(self, side: Array, r: Array) -> Array:
        """How far past its limits a point must go, to meet the forces that those have borne."""
        force = np.abs(self.law.forces(side, r))
        linear = force * self.rho / np.where(self.mass > 0, self.mass, np.inf)
        smooth = np.sqrt(2 * self.rho * linear)
        depth = np.where(linear < self.rho / 2, smooth, linear + self.rho / 2)
        return self.law.lifted(side, side * depth)

    def _excess(self, x: Array) -> Array:
        values = self.law.values(x)
        return values - self.law.limits.clip(values)
