"""Gather the maps, volumes and quality measures of a labelling."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bids_fil.compiled.threads import together
from bids_fil.image.grid import Grid, Volume
from bids_fil.image.resample import grid_points
from bids_fil.labelling.decide import Decision
from bids_fil.labelling.fitted import FittedScans
from bids_fil.labelling.infer import Inference
from bids_fil.labelling.plausibility import quality_of, region_deviations
from bids_fil.labelling.preparation import pack_preparation
from bids_fil.labelling.quality import (
    SCORE,
    WHOLE,
    cut_labels,
    field_of_view,
    mean_confidence,
    measure_quality,
)
from bids_fil.labelling.registered_tissue import RegisteredTissue
from bids_fil.labelling.result import TISSUES, Labelling
from bids_fil.labelling.score import predict_dice
from bids_fil.labelling.tissue_maps import likeliest_tissue, template_tissue_map, tissue_maps
from bids_fil.labelling.warnings import find_warnings
from bids_fil.model.lookup import LookupTable
from bids_fil.model.model import Model
from bids_fil.register.warp import Warp

_MOST_NODES = 160  # along an axis of a saved warp


def measure(
    fitted: FittedScans,
    registered: RegisteredTissue,
    inference: Inference,
    decision: Decision,
    model: Model,
    *,
    corrected: bool,
) -> Labelling:
    scan, warp, stripped = fitted.scans[0], inference.warp, fitted.observation.stripped
    tissue, brain_mask = tissue_maps(fitted, registered, inference.on_scan, decision.label_ids)
    visible = field_of_view(fitted)
    quality = measure_quality(fitted, warp, inference.on_scan, visible)
    of_regions, of_warp, quality[SCORE], sums = together(
        partial(_of_regions, fitted, inference, decision, model, visible, quality),
        partial(_of_warp, fitted, warp),
        partial(predict_dice, scan.grid, registered, quality["distortion"], quality["coverage"]),
        partial(tissue.sum, axis=(1, 2, 3), dtype=np.int64),
    )
    tissue_volumes = sums / 255 * scan.grid.voxel_volume
    return Labelling(
        scan=scan,
        tissue=tissue,
        tissue_map=likeliest_tissue(tissue),
        brain_mask=brain_mask,
        tissue_volumes=dict(zip(TISSUES, tissue_volumes.tolist(), strict=True)),
        intracranial_volume=float(tissue_volumes.sum())
        if not stripped and quality["coverage"] > WHOLE
        else None,
        stripped=stripped,
        corrected=tuple(map(fitted.without_bias, range(len(fitted.scans)))) if corrected else (),
        **of_warp,
        **of_regions,
    )


def _of_warp(fitted: FittedScans, warp: Warp) -> dict[str, Any]:
    """Return the fields of a `Labelling` that describe the registration."""
    grid, warp = fitted.scans[0].grid, warp.on_grid(fitted.template.coarse.grid)
    around_cranium = _at_nodes(warp.inverse(), fitted.observation.grid.with_spacing(2.0))
    # ITK takes the identity outside a field, so the one that is saved covers the whole scan.
    whole_scan = grid.with_spacing(max(2.0, (grid.spacing * grid.shape).max() / _MOST_NODES))
    return {
        "template_map": template_tissue_map(fitted.template, around_cranium, grid),
        "points_to_template": _at_nodes(warp.inverse(), whole_scan),
        "points_to_scan": _at_nodes(warp, fitted.template.coarse.grid),
        "preparation": pack_preparation(fitted),
    }


def measure_add_on(
    of_base: Labelling, fitted: FittedScans, inference: Inference, decision: Decision, model: Model
) -> Labelling:
    """The tissue maps and the head's measures are the base's, so they do not depend on the atlas."""
    quality = of_base.quality | {"confidence": mean_confidence(inference.on_scan)}
    return replace(of_base, **_of_regions(fitted, inference, decision, model, field_of_view(fitted), quality))


def _of_regions(
    fitted: FittedScans,
    inference: Inference,
    decision: Decision,
    model: Model,
    visible: Volume,
    quality: dict[str, float],
) -> dict[str, Any]:
    """Return the fields of a `Labelling` that depend on the protocol."""
    lookup, indices = model.lookup, np.array([0, *model.lookup.indices])
    cut = cut_labels(inference.in_template, inference.warp, visible)
    volumes = inference.volumes(visible, len(indices))
    deviations = region_deviations(fitted, model.label_model, inference, volumes, cut)
    doubtful = [lookup.regions[n] for n in np.argsort(-deviations[1:]) if deviations[n + 1] > 1]
    return {
        "lookup": lookup,
        "label_map": indices.astype(np.int16 if indices.max() < 2**15 else np.int32)[decision.label_ids],
        "volumes": {r.name: float(volume) for r, volume in zip(lookup.regions, volumes[1:], strict=True)},
        "confidence": decision.confidence,
        "cut_regions": frozenset(indices[cut].tolist()),
        "quality": quality,
        "region_quality": dict(zip(lookup.indices, quality_of(deviations[1:]).tolist(), strict=True)),
        "doubtful_regions": frozenset(region.index for region in doubtful),
        "lesion_volumes": _lesion_volumes(fitted, inference, lookup),
        "warnings": tuple(find_warnings(fitted, quality, len(cut), doubtful)),
    }


def _lesion_volumes(fitted: FittedScans, inference: Inference, lookup: LookupTable) -> dict[int, float]:
    if all(scan.lesion is None for scan in fitted.scans):
        return {}
    mask = fitted.observation.to_volume(fitted.observation.masked.astype(np.float32))
    volumes = inference.volumes(mask, len(lookup.regions) + 1)
    return dict(zip(lookup.indices, volumes[1:].tolist(), strict=True))


def _at_nodes(warp: Warp, grid: Grid) -> Volume:
    return Volume(warp(grid_points(grid)).reshape(*grid.shape, 3), grid)
