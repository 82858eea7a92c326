"""Label one set of scans."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.io.scan import Scan
from bids_fil.labelling import quality
from bids_fil.labelling.decide import decide
from bids_fil.labelling.infer import infer
from bids_fil.labelling.native import fractions_on
from bids_fil.labelling.prepare import Head, prepare
from bids_fil.labelling.registered_tissue import find_evidence
from bids_fil.labelling.result import TISSUES, Labelling
from bids_fil.model.model import Model
from bids_fil.progress import Progress, part_of, silent
from bids_fil.tissue.classes import BRAIN, FLUID, GREY, WHITE, view
from bids_fil.tissue.fit import classify

_REPORTED_VIEW = view(GREY, WHITE, FLUID, BRAIN)  # TISSUES, and the brain mask
_BASE_MEMORY = 2_000_000_000
_BYTES_PER_VOXEL = 20


def memory_needed(grids: Sequence[Grid]) -> int:
    """Return an upper estimate of the bytes that labelling scans of these grids takes."""
    # The search for the head takes the whole field of view to 3 mm.
    voxels = [np.prod(g.shape, dtype=float) for grid in grids for g in (grid, grid.with_spacing(3.0))]
    return _BASE_MEMORY + int(_BYTES_PER_VOXEL * sum(voxels))


def label_scans(
    scans: Sequence[Scan],
    model: Model,
    *,
    refinements: int,
    corrected: bool = False,
    progress: Progress = silent,
) -> Labelling:
    """Classify the scans jointly, and label the voxels of the first."""
    # The kernels take all threads. Idle BLAS threads would spin beside them, and change its sums' order.
    with threadpool_limits(1, "blas"):
        head = prepare(scans, model.template, progress=part_of(progress, 0, 0.25))
        return _label(head, model, refinements, corrected, progress)


def _label(head: Head, model: Model, refinements: int, corrected: bool, progress: Progress) -> Labelling:
    scan, seen = head.scans[0], head.seen
    shares = classify(seen, head.template, head.fit, _REPORTED_VIEW)
    shares[seen.removed] = 0  # the template's guess at what was stripped is no measurement
    reported = fractions_on(scan.grid, seen.to_volume(shares))
    del shares

    progress("classifying in context", 0.3)
    evidence = find_evidence(head, refinements > 0)
    progress("encoding and decoding", 0.5)
    found = infer(model.learned, model.template, evidence, refinements)
    del evidence
    warp, inverse, guess = found.to_scan, found.to_template, found.on_scan
    positions, confidence = decide(scan.grid, guess)

    progress("measuring", 0.95)
    numbers = np.array([0, *model.lookup.indices])
    visible = quality.shown(head)
    cut = quality.cut_labels(found.in_template, warp, visible)
    measures = quality.measure(head, warp, guess, visible)
    volumes = reported[:3].sum(axis=(1, 2, 3), dtype=np.int64) / 255 * scan.grid.voxel_volume
    whole = not seen.stripped and measures["coverage"] > quality.WHOLE
    prior = model.template.seen_as(_REPORTED_VIEW, 2)
    coarse = seen.grid.with_spacing(2.0)
    to_template = inverse(grid_points(coarse))
    warped_prior = Volume(sample(prior, to_template).reshape(*coarse.shape, -1), coarse)
    return Labelling(
        scan=scan,
        lookup=model.lookup,
        label_map=numbers.astype(np.int16 if numbers.max() < 2**15 else np.int32)[positions],
        confidence=confidence,
        tissue=reported[:3],
        tissue_map=_likeliest(reported[:3]),
        template_map=_likeliest(fractions_on(scan.grid, warped_prior)[:3]),
        brain_mask=(reported[3] > 127) | (positions > 0),
        tissue_volumes=dict(zip(TISSUES, volumes.tolist(), strict=True)),
        intracranial_volume=float(volumes.sum()) if whole else None,
        stripped=seen.stripped,
        cut_regions=frozenset(numbers[cut].tolist()),
        quality=measures,
        warnings=(*(w for s in head.scans for w in s.warnings), *quality.warnings(head, measures, len(cut))),
        corrected=tuple(_without_bias(head, n) for n in range(len(head.scans))) if corrected else (),
        to_template=Volume(to_template.reshape(*coarse.shape, 3), coarse),
        to_scan=Volume(warp(grid_points(prior.grid)).reshape(*prior.grid.shape, 3), prior.grid),
        preparation=head.to_bytes(),
    )


def _likeliest(fractions: Array) -> Array:
    """Number each voxel by its largest fraction, from 1; 0 if what they leave is larger still."""
    best = 255 - fractions.sum(axis=0, dtype=np.int16)
    out = np.zeros(best.shape, np.uint8)
    for number, fraction in enumerate(fractions, 1):
        np.putmask(out, fraction > best, number)
        np.maximum(best, fraction, out=best)
    return out


def _without_bias(head: Head, channel: int) -> Floats:
    scan, gain, offset = head.scans[channel], head.fit.log_gains[channel], np.float32(head.offsets[channel])
    # With a channel axis the field continues beyond its grid, where the head was not modelled.
    field = Volume(np.repeat(gain.data[..., None], 4, axis=-1), gain.grid.moved(head.motions[channel]))
    out = np.empty_like(scan.volume.data)
    for x, plane in enumerate(scan.volume.data):
        points = grid_points(scan.grid.crop([slice(x, x + 1), slice(None), slice(None)]))
        out[x] = (plane - offset) * np.exp(sample(field, points)[:, 0]).reshape(plane.shape) + offset
    return out
