"""Runs of blanks that are so long that a reader with quadratic time would not end."""

import re

import numpy as np
import pytest
from files import MESHES, MOULDS, pyramid, read, size, written

import dolfinx_qvi as qvi

pytestmark = [pytest.mark.serial, pytest.mark.timeout(60)]

X = np.random.default_rng(0).random((2, 9))
TEXTS = MESHES | {name: MOULDS[name] for name in ("ascii.stl", "part.obj", "ascii.ply")}
RUN = 200_000


def stretched(text, blank):
    """With a run after the first line, or word, of each kind."""
    seen = set()

    def stretch(found):
        kind = re.sub(r"[\d.]+", "0", found[0])
        is_new, _ = kind not in seen and "#" not in found[0], seen.add(kind)
        return found[0] + blank * RUN * is_new

    first, _, rest = text.partition("\n")
    pattern = r'(?:"[^"]*"|[^ "])+ ' if blank == " " else r".*\n"
    return f"{first}\n{re.sub(pattern, stretch, rest)}{blank * RUN}"


@pytest.mark.parametrize("blank", ["\n", " "], ids=["lines", "spaces"])
@pytest.mark.parametrize("name", TEXTS)
def test_long_runs(name, blank, tmp_path):
    path = written(tmp_path / name, stretched(TEXTS[name], blank))
    if name in MOULDS:
        assert qvi.read_mould(path)(X) == pytest.approx(pyramid(X))
    else:
        assert size(read(path), "ds", 1) == pytest.approx(1)
