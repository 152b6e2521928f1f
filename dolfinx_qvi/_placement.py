"""Finds the mistakes in placing a sheet over a mould that would still let the solve converge.

It looks at the mould within the sheet's bounding box, and never at the nodes. So every rank finds
the same, on a coarse mesh and on a fine one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_qvi._files.height_field import HeightField
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

_SAMPLES = 65  # Along a side. They fall in any hole that is too wide for a vent.
_INSET = 2e-4  # Of a side. The outermost samples then miss a wall that the sheet's rim lies on.
_MARKED = 0.05  # Of the depth. Thinner material is a shell, and a shallower dent is no pocket.
_FLAT = 10 * FILE_ROUNDING  # Of the largest coordinate, which leaves room for turning a part.
_CHAMFER = 0.05  # Of a side. A chamfer, a fillet or the draft of a block's side is narrower.
_STEPS = 16  # From a point to the rim. They meet the flange beside any pocket.
_OTHER_UNITS = 7.0  # A ratio of sizes. That of centimetres and millimetres, less a sheet's margin.
_SURELY_OTHER_UNITS = 100.0  # No such ratio is meant, wherever the sheet lies.
_UNITS = {
    10.0: ("centimetres", "millimetres"),
    25.4: ("inches", "millimetres"),
    1000 / 25.4: ("metres", "inches"),
    100.0: ("metres", "centimetres"),
    1000.0: ("metres", "millimetres"),
}


@dataclass(frozen=True)
class Placement:
    """A flat sheet over a mould.

    Attributes:
        low: The sheet's lowest x and y.
        high: Its highest.
        press: 1 if it moves up, and -1 if down.
        start: Its height.
        depth: The distance from there to the far end of the mould.
    """

    mould: HeightField
    low: Array
    high: Array
    press: float
    start: float
    depth: float

    def faults(self) -> list[str]:
        """A message for each, with its remedy. Wrong units would explain all the others."""
        if self._is_in_other_units():
            return [self._about_units()]
        found = self.mould.pillars(self._survey[1], -self.press)
        if self._starts_inside():
            found.append(self._about_inside())
        if self._sees_one_height():
            found.append(self._about_flatness())
        return found

    @cached_property
    def _points(self) -> Array:
        x, y = np.linspace(self.low, self.high, _SAMPLES).T
        for axis in x, y:
            axis[[0, -1]] += _INSET * (axis[-1] - axis[0]) * np.array([1, -1])
        return x[:, None] + 1j * y

    @cached_property
    def _survey(self) -> tuple[Array, Array]:
        heights, kinds = self.mould.bridged(self._points.ravel())
        return heights.reshape(self._points.shape), kinds

    @cached_property
    def _ratio(self) -> float:
        """The sheet's size over the mould's."""
        sides = np.ptp(self.mould.extent[:, :2], axis=0)[self.high > self.low]
        return float((self.high - self.low).max() / sides.max())

    def _is_in_other_units(self) -> bool:
        """Whether the sizes differ widely, and scaling the mould would bring it under the sheet."""
        low, high = self._ratio * self.mould.extent[:, :2]
        would_meet = bool(((low <= self.high) & (self.low <= high)).all())
        would_meet |= max(self._ratio, 1 / self._ratio) > _SURELY_OTHER_UNITS
        if self._ratio > _OTHER_UNITS:
            return would_meet
        if self._ratio < 1 / _OTHER_UNITS and would_meet:
            # A small sheet may be meant for one cavity of many. Its rim is then over the flange.
            return self._sees_one_height() or not self._is_level(_rim(self._survey[0]))
        return False

    def _starts_inside(self) -> bool:
        """Whether solid lies between the sheet and the surface, other than by design.

        A solid may stand for the cavity itself, as the paper's pyramid does, and a plug may be
        meant to push through the sheet's plane. Neither buries the sheet's rim, or has a pocket
        that the sheet would meet from behind.
        """
        side, marked = self.mould.sign, _MARKED * self.depth
        front = side * self._survey[0]
        back = side * self.mould.seen(self._points.ravel(), from_behind=True).reshape(front.shape)
        buried = front - np.maximum(back, side * self.start) > marked
        in_pocket = self.press == side and (buried & (_water_depth(front) > marked)).any()
        line = self.high[1] == self.low[1]
        return bool(in_pocket or (buried[[0, -1]] if line else _rim(buried)).mean() > 1 / 2)

    def _sees_one_height(self) -> bool:
        """Whether the sheet is over one level face, of a mould that is more than a flat plate."""
        points, heights = self._points.ravel(), self._survey[0].ravel()
        is_plate = self._is_level(self.mould.extent[:, 2]) and not np.isnan(heights).all()
        face = self._on_face(points, self._with_outside(heights))
        if is_plate or not self._is_level(face):
            return False
        # A pocket that is too small for the samples still has triangles of its own.
        more = self.mould.centroids()
        more = np.clip(np.column_stack([more.real, more.imag]), self.low, self.high) @ [1, 1j]
        return self._is_level(np.append(face, self._on_face(more, self.mould.seen(more))))

    def _on_face(self, points: Array, heights: Array) -> Array:
        """These heights, but for those on a chamfer, which falls away towards the sheet's rim."""
        x = np.column_stack([points.real, points.imag])
        ways = np.hstack([self.low - x, self.high - x])
        side = np.abs(ways).argmin(axis=1)
        way = ways[np.arange(len(x)), side]
        middle = self._survey[0][_SAMPLES // 2, _SAMPLES // 2]
        sunken = self.press * (heights - middle) > self._rounding
        near = np.flatnonzero(sunken & (np.abs(way) < _CHAMFER * (self.high - self.low)[side % 2]))
        steps = (way * 1j ** (side % 2))[near] * np.linspace(0, 1, _STEPS)[:, None]
        path = self.press * self.mould.seen((points[near] + steps).ravel()).reshape(steps.shape)
        falls = np.fmin.reduce(path) >= path[0] - self._rounding
        return np.delete(heights, near[falls])

    def _with_outside(self, heights: Array) -> Array:
        outside = self.mould.outside
        return heights if outside is None else np.where(np.isnan(heights), outside, heights)

    def _is_level(self, heights: Array) -> bool:
        heights = heights[~np.isnan(heights)]
        return bool(len(heights) and heights.max() <= heights.min() + self._rounding)

    @property
    def _rounding(self) -> float:
        return _FLAT * np.abs(self.mould.extent).max()

    def _about_units(self) -> str:
        mismatch = max(self._ratio, 1 / self._ratio)
        factor = min(_UNITS, key=lambda factor: abs(math.log(factor / mismatch)))
        mould, sheet = _UNITS[factor][:: 1 if self._ratio > 1 else -1]
        size = (self.high - self.low).max()
        return (
            f"the sheet is {size:.4g} wide and the mould {self.mould.name} is "
            f"{size / self._ratio:.4g} wide, so they seem to be in different units. If the sheet "
            f"is in {sheet} and the mould in {mould}, scale the mould by "
            f"{factor if self._ratio > 1 else 1 / factor:.4g} (scale, or --scale in the command)."
        )

    def _about_inside(self) -> str:
        surface, press, other, away = (
            ("top", "down", "bottom", "up")
            if self.mould.sign > 0
            else ("bottom", "up", "top", "down")
        )
        return (
            f"the sheet starts inside the solid of the mould {self.mould.name}, or behind it, at "
            f"z = {self.start:g}. To form it against the {surface}, use press={press} (--set "
            f"press={press} in the command) with a start at or beyond z = "
            f"{self.mould.extent[int(self.mould.sign > 0), 2]:g}. For a cavity in the {other}, "
            f"use surface={other} (--surface {other}) with press={away}."
        )

    def _about_flatness(self) -> str:
        height = np.nanmedian(self._with_outside(self._survey[0])) + 0.0
        return (
            f"the sheet sees only a flat face of the mould {self.mould.name}, at "
            f"z = {height:.6g}, and no cavity. If the mould lies on its side or upside down, name "
            "its axis (up, or --up in the command, such as y or -z). Otherwise check where the "
            "sheet lies, and the units (scale)."
        )


def _rim(grid: Array) -> Array:
    return np.concatenate([grid[0], grid[-1], grid[:, 0], grid[:, -1]])


def _water_depth(heights: Array) -> Array:
    """How far each sample lies below the lowest of the ridges in the four directions from it."""
    ridges = [np.rot90(np.fmax.accumulate(np.rot90(heights, turns)), -turns) for turns in range(4)]
    return np.min(ridges, axis=0) - heights
