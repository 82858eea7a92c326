"""Start a tissue template from whole-head label maps in SynthSeg's numbering."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bids_fil.image.grid import Affine, Array, Volume, transform_points
from bids_fil.image.resample import bounding_box, halve
from bids_fil.image.smooth import smooth
from bids_fil.progress import Progress, silent
from bids_fil.register.deform import Schedule, deform
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN, HEAD_VIEW, T, Tissue
from bids_fil.tissue.template import GRID, SCALE, Template
from bids_fil.training.template import average

_CLASSES = {
    T.CORTEX: (3, 42, 17, 53, 18, 54),
    T.CEREBELLUM: (8, 47),
    T.STRIATUM: (11, 50, 12, 51, 26, 58),
    T.THALAMUS: (10, 49),
    T.PALLIDUM: (13, 52),
    T.WHITE: (2, 41, 25, 57, 30, 62),
    T.STEM: (7, 46, 16, 28, 60, 85, 512),
    T.VENTRICLE: (4, 43, 5, 44, 14, 15, 72, 136, 137, 163, 164),
    T.CSF: (24,),
    T.BONE: (515, 516),
    T.AIR: (0,),
}
_LEFT, _RIGHT = (2, 7, 10, 11, 12, 17, 18), (41, 46, 49, 50, 51, 53, 54)
_COARSE = Schedule(steps=20, fluid=12, elastic=4)
_MEDIUM = Schedule(steps=40, fluid=5, elastic=1.5)
ROUNDS = (  # of groupwise registration: a schedule for each voxel size
    {8: _COARSE, 4: Schedule(steps=20, fluid=8, elastic=2.5)},
    {8: _COARSE, 4: _MEDIUM},
    *[{8: _COARSE, 4: _MEDIUM, 2: Schedule(steps=25, fluid=3, elastic=0.7)}] * 3,
)


def tissue_map(head: Volume) -> Volume:
    """Turn a head map into a map of `Tissue`, cropped to the head."""
    table = np.full(int(head.data.max()) + 1, T.SOFT, np.uint8)
    for tissue, values in _CLASSES.items():
        table[[v for v in values if v < len(table)]] = tissue
    return Volume(table[head.data], head.grid).crop(bounding_box(head.data > 0, 3))


def fractions(tissues: Volume) -> Volume:
    """One-hot classes, in units of 1 / SCALE."""
    return Volume((np.eye(len(Tissue), dtype=np.uint8) * np.uint8(SCALE))[tissues.data], tissues.grid)


def start_template(heads: Sequence[Volume], rounds: int, progress: Progress = silent) -> Template:
    """Register the heads to their own average, again and again with more freedom."""
    maps = [_with_fuller_cortex(tissue_map(head)) for head in heads]
    frames = [_frame(head, tissues) for head, tissues in zip(heads, maps, strict=True)]
    size = np.mean([np.linalg.norm(frame[:3, :3], axis=0) for frame in frames], axis=0)
    warps = [Warp.from_affine(frame / [*size, 1], GRID.with_spacing(8.0)) for frame in frames]
    pyramids = {2: [Volume(h.data @ HEAD_VIEW / SCALE, h.grid) for h in map(halve, map(fractions, maps))]}
    for spacing in 4, 8:
        pyramids[spacing] = [halve(smooth(volume, spacing / 4)) for volume in pyramids[spacing // 2]]
    template = average(zip(map(fractions, maps), warps, strict=True))
    for done, levels in enumerate(ROUNDS[:rounds]):
        progress("registering the head maps", done / rounds)
        for n, old in enumerate(warps):
            warp = Warp.from_affine(old.with_affine_absorbed(template.closeness).after, old.displacement.grid)
            for spacing, schedule in levels.items():
                warp = deform(template.view_at(HEAD_VIEW, spacing), pyramids[spacing][n], warp, schedule)
            warps[n] = warp
        template = average(zip(map(fractions, maps), warps, strict=True))
    return template


def _with_fuller_cortex(tissues: Volume) -> Volume:
    """The maps draw the cortex about a voxel thinner than scans show it, where most sulci are closed."""
    data = tissues.data.copy()
    for grey in T.CORTEX, T.CEREBELLUM:
        data[ndimage.binary_dilation(data == grey) & (data == T.CSF)] = grey
    return Volume(data, tissues.grid)


def _frame(head: Volume, tissues: Volume) -> Affine:
    """Return anatomical axes at the brain's centre, each as long as the brain's spread along it."""

    def centre(values: Sequence[int]) -> Array:
        return transform_points(
            head.grid.affine, np.array(ndimage.center_of_mass(np.isin(head.data, values)))
        )

    right = np.mean([centre([r]) - centre([le]) for le, r in zip(_LEFT, _RIGHT, strict=True)], axis=0)
    right /= np.linalg.norm(right)
    # From the thalami to the putamina runs roughly along the line between the commissures.
    front = centre([11, 50, 12, 51]) - centre([10, 49])
    front -= right * (front @ right)
    front /= np.linalg.norm(front)
    axes = np.stack([right, front, np.cross(right, front)], axis=1)
    inside = np.isin(tissues.data, [t for t in BRAIN if t != T.STEM])
    brain = transform_points(tissues.grid.affine, np.argwhere(inside)[::7])
    frame = np.eye(4)
    frame[:3, :3], frame[:3, 3] = axes * (brain @ axes).std(axis=0), brain.mean(axis=0)
    return frame
