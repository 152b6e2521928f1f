"""The numbers that several layers share. Each other threshold stands atop the file that uses it."""

import numpy as np

EPSILON = float(np.finfo(float).eps)

ROUNDING = 30 * EPSILON
"""The relative error of an assembled row, which sums some dozens of terms."""

VANISHED = 1e-10
"""What has shrunk to this share of its former size may be zero, which is worth a try."""

ONE_DIGIT, TWO_DIGITS = 0.1, 0.01
"""The accuracy that decides between two steps, and that which tells the size of an error."""

LAST_SHARE = 0.3
"""The last solve of an iteration need only come this safely below the target."""

DIFFERENCE_STEP = 1e-5
"""The relative step at which a central difference errs as much by rounding as by curvature."""

NOISE_SAMPLES = 2
"""Along a single soft mode, one sample of the rounding is too often small by chance."""

DECREASE = 1e-4
"""Armijo's constant, at its usual value: the share of the predicted gain that a step must give."""

FILE_ROUNDING = 1e-6
"""The relative error of a coordinate in a user's file, which often holds only seven digits."""
