"""A PyVista plotter that a notebook shows as a picture."""

import io

import pyvista
from PIL import Image


class Plotter(pyvista.Plotter):
    """PyVista's own shows nothing until it is asked to, and then needs further packages.

    Attributes:
        saved: The pixels that went into a file, which outlast the closing of the window.
    """

    saved = None

    def _repr_png_(self) -> bytes | None:
        pixels = self.saved if self.render_window is None else self.screenshot()
        if pixels is None:
            return None
        Image.fromarray(pixels).save(picture := io.BytesIO(), format="png")
        return picture.getvalue()
