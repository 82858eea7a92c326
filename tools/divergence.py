"""A displacement that changes volumes by given amounts, and shears no more than it must."""

import numpy as np
from scipy import fft

_MARGIN = 32  # voxels between the periodic copies that the Fourier transform assumes
_EDGE = 0.5  # voxels over which a change fades at a structure's border


def displacement_with_divergence(divergence: np.ndarray) -> np.ndarray:
    """Return the (3, *shape) displacement without curl that has this divergence, in voxels."""
    padded = [fft.next_fast_len(length + _MARGIN, real=True) for length in divergence.shape]
    frequencies = np.ix_(fft.fftfreq(padded[0]), fft.fftfreq(padded[1]), fft.rfftfreq(padded[2]))
    k = [np.float32(2 * np.pi) * along.astype(np.float32) for along in frequencies]
    squared = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    source = fft.rfftn(divergence, padded) * np.exp(-(_EDGE**2) * squared / 2)
    squared[0, 0, 0] = np.inf
    # u = -i k d / |k|^2 has i k . u = d.
    parts = np.stack([fft.irfftn(-1j * along * source / squared, padded) for along in k])
    return parts[:, *map(slice, divergence.shape)].astype(np.float32)
