import math

import numpy as np

from bids_fil.checks.score import predict_dice
from bids_fil.image.grid import Grid


def test_motion_lowers_the_score_and_one_that_was_not_measured_does_not():
    grid, quality = Grid((9, 9, 9), np.eye(4)), {"distortion": 0.33, "coverage": 1}
    still, unknown, moved = (predict_dice(grid, 0.13, quality | {"motion": m}) for m in (0, math.nan, 3))
    assert still == unknown > moved + 0.02
