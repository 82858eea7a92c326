"""Writing and removing the files of one labelling."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_fil.app.inputs.discovery import Job
from bids_fil.app.names import Files
from bids_fil.app.options import EXTRAS, Extra
from bids_fil.app.outputs.folder import json_text
from bids_fil.app.outputs.records import Failure, LabelMapId, Recipe, Sidecar
from bids_fil.app.outputs.regions import counted_volumes, regions_text
from bids_fil.app.outputs.transforms import displacement_image
from bids_fil.image.grid import Array, Volume
from bids_fil.io.files import exists, write_atomic
from bids_fil.io.scan import Scan, voxel_digest
from bids_fil.io.write import image_bytes
from bids_fil.labelling.result import TISSUES, Labelling, RegionRow
from bids_fil.report.figure import draw_labelling

# Rounded down, so that a stored 255 is not read as more than 1.
_PROBABILITY_STEP = np.nextafter(np.float32(1 / 255), np.float32(0))


def expected_files(files: Files, saved: Collection[Extra]) -> list[Path]:
    """Return what a finished labelling has besides its sidecar."""
    corrected = [files.corrected(contrast) for contrast in files.name.contrasts]
    extras = {
        "confidence": [files.confidence],
        "corrected": [*corrected, *map(_json_beside, corrected)],
        "transforms": [files.image_to_template, files.image_from_template],
    }
    return [
        *(files.labels, files.volumes, files.tissue_map, files.mask, _json_beside(files.mask), files.figure),
        *(files.tissue(tissue) for tissue in TISSUES),
        *(path for extra in saved for path in extras[extra]),
    ]


def remove(files: Files) -> None:
    """Remove a labelling or its record of failure. The sidecar goes first: it marks the rest as good."""
    for path in (files.sidecar, *expected_files(files, EXTRAS), files.preparation, files.failure):
        path.unlink(missing_ok=True)


def record_failure(files: Files, job: Job, message: str) -> None:
    remove(files)
    failure = Failure(
        entities=dict(job.name.entities),
        contrasts=job.name.contrasts,
        sources=job.sources,
        message=message.encode(errors="backslashreplace").decode(),  # a path need not be valid UTF-8
    )
    write_atomic(files.failure, failure.to_json())


def describe(
    job: Job,
    recipe: Recipe,
    scans: Sequence[Scan],
    labelling: Labelling,
    trained_on: Collection[str],
    saved: Collection[Extra],
) -> Sidecar:
    digests = tuple(scan.digest for scan in scans)
    return Sidecar(
        entities=dict(job.name.entities),
        contrasts=job.name.contrasts,
        sources=job.sources,
        recipe=recipe,
        scan_digests=digests,
        in_training_set=any(digest in trained_on for digest in digests),
        skull_stripped=bool(labelling.stripped),
        intracranial_volume=labelling.intracranial_volume,
        tissue_volumes=labelling.tissue_volumes,
        cut_regions=tuple(sorted(map(int, labelling.cut_regions))),
        quality={key: value if math.isfinite(value) else None for key, value in labelling.quality.items()},
        warnings=tuple(dict.fromkeys(labelling.warnings)),
        saved=tuple(sorted(saved)),
        doubtful_regions=tuple(sorted(labelling.doubtful_regions)),
    )


def write(
    files: Files, job: Job, scans: Sequence[Scan], labelling: Labelling, sidecar: Sidecar, threads: int
) -> None:
    """Write the files that are missing, drawing and compressing on several threads, and then the sidecar."""
    scan = labelling.scan
    images: dict[Path, Callable[[], nib.Nifti1Image]] = {
        files.tissue_map: partial(scan.to_image, labelling.tissue_map),
        files.mask: partial(scan.to_image, labelling.brain_mask),
    }
    others: dict[Path, Callable[[], bytes | str]] = {
        files.figure: partial(draw_labelling, labelling),
        files.volumes: partial(_regions_text, labelling),
        files.preparation: lambda: labelling.preparation,
        _json_beside(files.mask): partial(json_text, {"Type": "Brain", "Sources": sidecar.sources}),
    }
    for tissue, fraction in zip(TISSUES, labelling.tissue, strict=True):
        images[files.tissue(tissue)] = partial(_probability_image, scan, fraction)
    if "confidence" in sidecar.saved:
        images[files.confidence] = partial(_probability_image, scan, labelling.confidence)
    if "corrected" in sidecar.saved:
        for source, own, data in zip(job.scans, scans, labelling.corrected, strict=True):
            path = files.corrected(source.contrast)
            images[path] = partial(_intensity_image, own, data)
            about = {"Sources": [source.uri], "SkullStripped": sidecar.skull_stripped}
            others[_json_beside(path)] = partial(json_text, about)
    if "transforms" in sidecar.saved:
        # Resampling an image onto a grid takes the warp that starts from that grid.
        images[files.image_to_template] = partial(displacement_image, labelling.points_to_scan)
        images[files.image_from_template] = partial(displacement_image, labelling.points_to_template)

    def write_one(path: Path) -> None:
        write_atomic(path, image_bytes(images[path]()) if path in images else others[path]())

    with ThreadPoolExecutor(threads) as pool:
        label_map = pool.submit(image_bytes, labelling.labels)
        missing = [path for path in (*others, *images) if not exists(path)]
        list(pool.map(write_one, missing))  # an error or a signal cancels those that wait
    if not sidecar.edited:
        # After its table, so that a map which a killed run leaves can be told from an edited one.
        write_atomic(files.labels, label_map.result())
        identity = LabelMapId(
            sha256=hashlib.sha256(label_map.result()).hexdigest(),
            digest=voxel_digest(labelling.label_map.astype(np.int32)),
        )
        sidecar = sidecar.model_copy(update={"label_map": identity})
    write_atomic(files.sidecar, sidecar.to_json())


def _regions_text(labelling: Labelling) -> str:
    counted = counted_volumes(Volume(labelling.label_map, labelling.scan.grid), labelling.lookup)
    rows = {
        region.index: RegionRow(
            volume=labelling.volumes[region.name],
            counted=counted[region.index],
            quality=labelling.region_quality.get(region.index),
            lesion=labelling.lesion_volumes.get(region.index),
        )
        for region in labelling.lookup.regions
    }
    return regions_text(rows, labelling.lookup)


def _probability_image(scan: Scan, data: Array) -> nib.Nifti1Image:
    image = scan.to_image(data)
    image.header.set_slope_inter(_PROBABILITY_STEP, 0)
    return image


def _intensity_image(scan: Scan, data: Array) -> nib.Nifti1Image:
    return scan.to_image(np.nan_to_num(data))  # many tools cannot cope with NaN


def _json_beside(image: Path) -> Path:
    return image.with_name(image.name.removesuffix(".nii.gz") + ".json")
