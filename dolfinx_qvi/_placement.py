"""Finds the mistakes in placing a sheet over a mould that would still let the solve converge.

It looks at the mould within the sheet's bounding box, and never at the nodes. So every rank finds
the same, on a coarse mesh and on a fine one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfinx_qvi._files.height_field import HeightField
from dolfinx_qvi._files.holes import BEYOND, VENT
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

_SAMPLES = 65  # Along a side. They fall in any hole that is too wide for a vent.
_INSET = 2e-4  # Of a side. The outermost samples then miss a wall that the sheet's rim lies on.
_MARKED = 0.05  # Of the depth. Thinner material is a shell, and a shallower dent is no pocket.
_FLAT = 10 * FILE_ROUNDING  # Of the largest coordinate, which leaves room for turning a part.
_CHAMFER = 0.05  # Of a side. A chamfer, a fillet or the draft of a block's side is narrower.
_STEPS = 16  # From a point to the rim. They meet the flange beside any pocket.
_BORE = 0.1  # Of the shorter side. No such square fits in a vent, even where it is counterbored.
_BORED = 0.05  # Of the area. Dents that cover more are a pattern of pockets, and no vents.
_UPRIGHT = 5.0  # A slope. Even coarse facets of a vent are steeper, and a pocket's bottom is not.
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
        if self._sees_no_cavity():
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
        return heights.reshape(self._points.shape), kinds.reshape(self._points.shape)

    @cached_property
    def _back(self) -> Array:
        """The heights of the side that is turned away."""
        return self.mould.seen(self._points.ravel(), from_behind=True).reshape(self._points.shape)

    @cached_property
    def _is_shaped_behind(self) -> bool:
        """Whether the side that is turned away has a wide cavity or a wide plug."""
        back, marked = -self.mould.sign * self._back, _MARKED * self.depth
        return self._is_wide((_water_depth(back) > marked) | (abs(back - _median(back)) > marked))

    @cached_property
    def _face(self) -> Array:
        """The heights that could make a cavity, and NaN elsewhere.

        A step to ``outside`` makes a plug of a flat block, unless its true shape is behind.
        """
        heights, kinds = self._survey
        if self.mould.outside is not None:
            counts = (kinds > BEYOND) | (not self._is_shaped_behind)
            heights = np.where(np.isnan(heights) & counts, self.mould.outside, heights)
        return np.where(kinds == VENT, np.nan, heights)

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
            return self._sees_no_cavity() or not self._is_level(_rim(self._survey[0]))
        return False

    def _starts_inside(self) -> bool:
        """Whether solid lies between the sheet and the surface, other than by design.

        A solid may stand for the cavity itself, as the paper's pyramid does, and a plug may be
        meant to push through the sheet's plane. Neither buries the sheet's rim, or has a pocket
        that the sheet would meet from behind.
        """
        side, marked = self.mould.sign, _MARKED * self.depth
        front, back = side * self._survey[0], side * self._back
        buried = front - np.maximum(back, side * self.start) > marked
        in_pocket = self.press == side and (buried & (_water_depth(front) > marked)).any()
        line = self.high[1] == self.low[1]
        return bool(in_pocket or (buried[[0, -1]] if line else _rim(buried)).mean() > 1 / 2)

    def _sees_no_cavity(self) -> bool:
        """Whether the sheet is over one level face and its vents, of more than a flat plate.

        The upright wall of a vent makes a dent without a bottom. One with a bottom may be a blind,
        slanted or counterbored vent, or a small pocket, and only the other side tells which.
        """
        is_plate = self._is_level(self.mould.extent[:, 2]) and not np.isnan(self._survey[0]).all()
        if is_plate or np.isnan(self._face).all():
            return False
        points = self._points.ravel()
        relief = self._relief(points, self._face.ravel())
        dents = relief.reshape(self._points.shape) > 0
        if (relief < 0).any() or dents.mean() > _BORED or self._is_wide(dents):
            return False
        # A pocket that is too small for the samples still has triangles of its own.
        more = self.mould.centroids()
        more = np.clip(np.column_stack([more.real, more.imag]), self.low, self.high) @ [1, 1j]
        points = np.append(points, more)
        relief = np.append(relief, self._relief(more, self.mould.seen(more)))
        return not (relief < 0).any() and (
            self._is_shaped_behind
            or bool(self.mould.is_steeper(points[relief > 0], _UPRIGHT).all())
        )

    def _relief(self, points: Array, heights: Array) -> Array:
        """How far these lie beyond the face. It is 0 on a chamfer, which falls towards the rim."""
        with np.errstate(invalid="ignore"):  # The height outside may be infinite.
            relief = self.press * (heights - _median(self._face))
        relief = np.where(np.abs(relief) > self._rounding, relief, 0.0)
        x = np.column_stack([points.real, points.imag])
        ways = np.hstack([self.low - x, self.high - x])
        side = np.abs(ways).argmin(axis=1)
        way = ways[np.arange(len(x)), side]
        reach = _CHAMFER * (self.high - self.low)[side % 2]
        near = np.flatnonzero((relief > 0) & (np.abs(way) < reach))
        steps = (way * 1j ** (side % 2))[near] * np.linspace(0, 1, _STEPS)[:, None]
        path = self.press * self.mould.seen((points[near] + steps).ravel()).reshape(steps.shape)
        relief[near[np.fmin.reduce(path) >= path[0] - self._rounding]] = 0.0
        return relief

    def _is_wide(self, chosen: Array) -> bool:
        """Whether these samples cover a square that is too large for a vent."""
        sides = self.high - self.low
        width = _BORE * sides[sides > 0].min()
        window = np.ceil(_SAMPLES * width / np.maximum(sides, width)).astype(int)
        return bool(sliding_window_view(chosen, tuple(window)).all(axis=(2, 3)).any())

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
        height = _median(self._face) + 0.0
        return (
            f"the sheet sees only a flat face of the mould {self.mould.name}, at "
            f"z = {height:.6g}, and no cavity wider than a vent. If the mould lies on its side or "
            "upside down, name its axis (up, or --up in the command, such as y or -z). Otherwise "
            "check where the sheet lies, and the units (scale)."
        )


def _rim(grid: Array) -> Array:
    return np.concatenate([grid[0], grid[-1], grid[:, 0], grid[:, -1]])


def _median(heights: Array) -> float:
    """That of those which are not NaN, or else NaN."""
    return math.nan if np.isnan(heights).all() else float(np.nanmedian(heights))


def _water_depth(heights: Array) -> Array:
    """How far each sample lies below the lowest of the ridges in the four directions from it."""
    ridges = [np.rot90(np.fmax.accumulate(np.rot90(heights, turns)), -turns) for turns in range(4)]
    return np.min(ridges, axis=0) - heights
