"""A PyVista plotter that a notebook shows as a picture."""

import io

import pyvista


class Plotter(pyvista.Plotter):
    """PyVista's own shows nothing until it is asked to, and then needs further packages."""

    _picture: bytes | None = None

    def keep_picture(self) -> bytes:
        """Render it as a PNG, which outlasts the closing of the window."""
        self.screenshot(picture := io.BytesIO())
        self._picture = picture.getvalue()
        return self._picture

    def _repr_png_(self) -> bytes | None:
        return self._picture if self.render_window is None else self.keep_picture()
