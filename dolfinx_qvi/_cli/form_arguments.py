"""The grammar of the command ``form``."""

import argparse
import math
from pathlib import Path
from typing import Any

from dolfinx_qvi._files.mould import AXES
from dolfinx_qvi._inner.damping import STRIDE

_FRICTIONS = {"stick": math.inf, "slide": 0.0}

PLUG_FRICTION = 2.0
"""The most by default. Nodes that stick hang on a plug one by one, and chance decides the part."""


def _friction(text: str) -> float:
    try:
        return _FRICTIONS[text] if text in _FRICTIONS else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected stick, slide or a number, not {text!r}"
        ) from None


def add_form(commands: Any) -> argparse.ArgumentParser:
    """Add it to the subparsers."""
    form = commands.add_parser(
        "form",
        help="form a hot sheet in a mould, and find the part's wall thickness",
        epilog="Lengths have the mould's unit. Exit status: 0 formed, 1 not formed, 2 bad input.",
        allow_abbrev=False,
    )
    add = form.add_argument
    add("mould", type=Path, metavar="MOULD", help="a solid, as STEP, IGES, STL, 3MF, OBJ or PLY")
    add("--thickness", type=float, required=True, metavar="T", help="of the flat sheet")
    add("--modulus", type=float, required=True, metavar="G", help="the hot sheet's shear modulus")
    add("--pressure", type=float, required=True, metavar="P", help="in the unit of --modulus")
    add(
        "--mooney",
        type=float,
        default=0.0,
        metavar="RATIO",
        help="C01/C10 (default: 0, neo-Hookean)",
    )
    add(
        "--friction",
        type=_friction,
        default=math.inf,
        metavar="MU",
        help="stick, slide, or Coulomb's coefficient (default: stick)",
    )
    add("--plug", type=Path, metavar="FILE", help="a solid that pushes the sheet in first")
    add(
        "--stroke",
        type=float,
        metavar="D",
        help="how far it does (default: to where it is drawn or, if that is above the sheet, 80%% "
        "of the way to the mould)",
    )
    add(
        "--plug-friction",
        type=_friction,
        metavar="MU",
        help=f"(default: as --friction, but at most {PLUG_FRICTION:g})",
    )
    add("--up", choices=AXES, default="z", help="the axis that points from the mould to the sheet")
    add("--scale", type=float, help="a factor for the coordinates of the mould and the plug")
    add(
        "--start",
        type=float,
        metavar="Z",
        help="the flat sheet's height (default: the mould's top)",
    )
    add(
        "--frame",
        type=float,
        metavar="Z",
        help="the height to which its rim goes before the pressure rises (default: onto the "
        "mould's edge, unless you give --start or --mesh)",
    )
    source = form.add_mutually_exclusive_group().add_argument
    source(
        "--size", type=float, metavar="H", help="of even cells (default: graded to suit the mould)"
    )
    source("--mesh", type=Path, metavar="FILE", help="a mesh of the flat sheet, in x and y")
    add("--refine", type=int, default=0, metavar="K", help="halve the edges K times")
    add("--degree", type=int, choices=(1, 2), default=1, help="of the elements (default: 1)")
    add("--stride", type=float, default=STRIDE, help=f"the strain of one move (default: {STRIDE})")
    add("--max-seconds", type=float, metavar="S", help="stop after so long, to be resumed")
    add("--out", type=Path, metavar="DIR", help="folder for the results (default: results/MOULD)")
    add("--resume", action="store_true", help="go on from the last step that was saved")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add("--checkpoint", "--plot", action="store_true", default=True, help="both are always on")
    return form


def complete_form(form: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Exit if they do not go together, and fill in what follows from them."""
    if not arguments.plug and (arguments.stroke, arguments.plug_friction) != (None, None):
        form.error("--stroke and --plug-friction go with --plug")
    arguments.out = arguments.out or Path("results", arguments.mould.stem)
