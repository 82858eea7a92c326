"""Simulate atrophy of a known size in a real scan: structures that shrink evenly, and gyri that thin."""

from collections.abc import Collection

import nibabel as nib
import numpy as np
from scipy import fft, ndimage

CORTEX = range(100, 208)
# Each structure's regions, and the share of its volume that it loses.
Losses = dict[str, tuple[Collection[int], float]]
LOSSES: Losses = {
    "hippocampus": ((47, 48), 0.15),
    "amygdala": ((31, 32), 0.15),
    "caudate": ((36, 37), 0.10),
    "putamen": ((57, 58), 0.10),
    "thalamus": ((59, 60), 0.08),
    "cortex": (CORTEX, 0.05),
    "ventricles": ((51, 52), -0.20),
}
WHITE_MATTER = (44, 45)
DEEP = ("hippocampus", "amygdala", "caudate", "putamen", "thalamus")
_MARGIN = 32  # voxels between the periodic copies that the Fourier transform assumes
_REACH = 8  # voxels; further than any structure moves
Box = tuple[slice, ...]
_WHOLE = (slice(None),) * 3
_EDGE = 0.5  # voxels over which the loss fades at a structure's border
_OFFSET = 0.25  # voxels; on the grid itself, unmoved voxels would escape the blur of interpolation


class Atrophy:
    """A scan of 1 mm voxels, and a warp whose divergence is set in each of its structures."""

    def __init__(self, scan: nib.Nifti1Image, labels: np.ndarray, losses: Losses = LOSSES) -> None:
        self._scan = scan
        self._masks = {name: np.isin(labels, list(regions)) for name, (regions, _) in losses.items()}
        loss = np.zeros(labels.shape, np.float32)
        for name, (_, share) in losses.items():
            loss[self._masks[name]] = share
        self._displacement = displacement_with_divergence(loss)

    def scan(self, stage: float) -> nib.Nifti1Image:
        """Return the scan after ``stage`` times the losses.

        Stages of -0.5 and 0.5 make a pair in which neither scan is warped more than the other.
        """
        return _warped(self._scan, stage * self._displacement)

    def volumes(self, stage: float) -> np.ndarray:
        """Return each structure's true volume then, in voxels."""
        displacement = stage * self._displacement
        return np.array([_voxels(mask, displacement) for mask in self._masks.values()])


def thinned(
    scan: nib.Nifti1Image, labels: np.ndarray, gyri: Collection[int], mm: float
) -> tuple[nib.Nifti1Image, float]:
    """Return a scan of 1 mm voxels whose gyri lost up to ``mm`` where they face fluid, and their voxels then.

    The white matter and the other gyri stay. Where a scan is stripped, the loss only moves its mask.
    """

    def near(regions: Collection[int], sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(np.isin(labels, list(regions)).astype(np.float32), sigma)

    share = near(gyri, 1.5) / (near(CORTEX, 1.5) + 1e-3) * (1 - 2 * near(WHITE_MATTER, 0.7)).clip(0)
    # The slope of a blurred step peaks at 1 / sqrt(2 pi).
    outwards = np.stack(np.gradient(near([0], 1.0))) * np.float32(np.sqrt(2 * np.pi))
    displacement = mm * share * outwards
    return _warped(scan, displacement), _voxels(np.isin(labels, list(gyri)), displacement)


def with_noise(scan: nib.Nifti1Image, seed: int, share: float = 0.02) -> nib.Nifti1Image:
    """Add noise of a ``share`` of the bright tissue's intensity, so that two copies do not have the same."""
    data = scan.get_fdata(dtype=np.float32)
    sigma = share * np.percentile(data[data > data.mean()], 75)
    noise = np.random.default_rng(seed).normal(0, sigma, data.shape).astype(np.float32)
    return nib.Nifti1Image(np.abs(data + noise), scan.affine)


def _warped(scan: nib.Nifti1Image, displacement: np.ndarray) -> nib.Nifti1Image:
    data = scan.get_fdata(dtype=np.float32)
    kept = _pull((data > 0).view(np.uint8), displacement) > 0.5
    return nib.Nifti1Image(np.where(kept, np.maximum(_pull(data, displacement, 3), 0), 0), scan.affine)


def _voxels(mask: np.ndarray, displacement: np.ndarray) -> float:
    return _pull(mask.view(np.uint8), displacement, box=_box_around(mask)).sum()


def _pull(image: np.ndarray, displacement: np.ndarray, order: int = 1, box: Box = _WHOLE) -> np.ndarray:
    voxels = np.meshgrid(
        *(np.arange(n, dtype=np.float32)[part] for n, part in zip(image.shape, box, strict=True)),
        indexing="ij",
    )
    return ndimage.map_coordinates(image, voxels + (_OFFSET + displacement[:, *box]), np.float32, order)


def _box_around(mask: np.ndarray) -> Box:
    (tight,) = ndimage.find_objects(mask.view(np.uint8)) or [(slice(0, 0),) * 3]
    return tuple(slice(max(part.start - _REACH, 0), part.stop + _REACH) for part in tight)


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
