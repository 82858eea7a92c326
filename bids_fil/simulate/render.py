"""Render class fractions as a simulated scan."""

import numpy as np

from bids_fil.image.grid import Grid, Volume
from bids_fil.image.resample import resample
from bids_fil.image.smooth import smooth

# The intensity of each class of `Tissue`, roughly as at 3 T, with white matter at one.
CONTRASTS = {
    "T1w": (0.64, 0.66, 0.74, 0.82, 0.92, 1, 0.94, 0.2, 0.24, 0.12, 0.72, 0),
    "T2w": (1.45, 1.48, 1.32, 1.2, 0.75, 1, 1.03, 3.6, 3.2, 0.25, 0.95, 0),
    "PDw": (1.2, 1.22, 1.18, 1.12, 0.96, 1, 1.02, 1.28, 1.15, 0.25, 1.0, 0),
}
_NOISE = 0.025
_BIAS = 0.08  # standard deviation of its logarithm
_POINT_SPREAD = 0.4  # mm
_BRIGHTNESS = 500


def render(fractions: Volume, contrast: str, grid: Grid, rng: np.random.Generator) -> Volume:
    """Average the intensities over each voxel of ``grid``, then add a smooth bias and Rician noise."""
    ideal = Volume(fractions.data @ np.array(CONTRASTS[contrast], np.float32), fractions.grid)
    signal = np.nan_to_num(resample(smooth(ideal, _POINT_SPREAD), grid).data)
    bias = smooth_random_field(grid, 45.0, 1, rng).data[..., 0]
    real, imaginary = rng.standard_normal((2, *grid.shape), np.float32) * np.float32(_NOISE)
    return Volume(np.hypot(signal * np.exp(_BIAS * bias) + real, imaginary) * np.float32(_BRIGHTNESS), grid)


def smooth_random_field(grid: Grid, sigma: float, channels: int, rng: np.random.Generator) -> Volume:
    """Return Gaussian noise, smoothed by ``sigma`` mm, with unit variance."""
    coarse = grid.with_spacing(sigma / 2)
    margin = 5  # keeps the repeated edge of the smoothing out of the result
    white = rng.standard_normal((*(n + 2 * margin for n in coarse.shape), channels), np.float32)
    noise = smooth(Volume(white, coarse), sigma).data[margin:-margin, margin:-margin, margin:-margin]
    return resample(Volume((noise - noise.mean()) / noise.std(), coarse), grid)
