import io
from types import SimpleNamespace

import numpy as np
from PIL import Image

from bids_fil.image.grid import Volume, transform_points
from bids_fil.report.aligned import PIXELS, draw_aligned
from tests.numerics import centred, pose, positions


def picture(motion):
    """Of a head that gets brighter to its right, with a spot in its upper front."""
    grid = centred((70, 70, 70), 3.0)
    at = transform_points(np.linalg.inv(motion), positions(grid))
    head = np.linalg.norm(at, axis=-1) < 80
    data = head * (100 + at[..., 0] + 100 * np.exp(-((at - (-27, 30, 45)) ** 2).sum(axis=-1) / 200))
    labelling = SimpleNamespace(
        scan=SimpleNamespace(volume=Volume(data.astype(np.float32), grid)),
        head=SimpleNamespace(pose=motion, brain_mask=head),
    )
    return np.array(Image.open(io.BytesIO(draw_aligned(labelling))), float)


def test_a_head_is_shown_alike_however_it_lay_with_its_left_on_the_left():
    upright, turned = picture(np.eye(4)), picture(pose((20, -15, 30), (8, -5, 3)))
    assert np.abs(upright - turned).mean() < 3
    axial, _, sagittal = np.split(turned, 3)
    assert axial[PIXELS // 2, PIXELS // 3] < axial[PIXELS // 2, 2 * PIXELS // 3]
    row, column = np.unravel_index(sagittal.argmax(), sagittal.shape)
    assert row < PIXELS / 2 < column
