"""A Matplotlib figure that a notebook shows, though pyplot has never been imported."""

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """pyplot would keep every figure alive, and choose a back end for the user's whole program."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()
