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
from bids_fil.app.options import CONTRASTS, EXTRAS, Extra
from bids_fil.app.outputs.folder import json_text
from bids_fil.app.outputs.records import TISSUE_CLASSES, Failure, LabelMapId, Recipe, Sidecar
from bids_fil.app.outputs.regions import counted_volumes, regions_text
from bids_fil.app.outputs.transforms import displacement_image
from bids_fil.atomic import write_atomic
from bids_fil.image.grid import Array, Volume
from bids_fil.io.files import exists
from bids_fil.io.scan import Scan, voxel_digest
from bids_fil.io.write import image_bytes
from bids_fil.labelling.result import TISSUES, Labelling, RegionRow
from bids_fil.report.figure import draw_labelling

# Rounded down, so that a stored 255 is not read as more than 1.
_PROBABILITY_STEP = np.nextafter(np.float32(1 / 255), np.float32(0))


def expected_files(files: Files, saved: Collection[Extra]) -> list[Path]:
    """Return what a finished labelling has besides its sidecar."""
    return [*_own_files(files, saved), *_shared_files(files, saved)]


def _own_files(files: Files, saved: Collection[Extra]) -> list[Path]:
    confidence = [files.confidence, _json_beside(files.confidence)] * ("confidence" in saved)
    return [files.labels, files.volumes, files.figure, *confidence]


def _shared_files(files: Files, saved: Collection[Extra]) -> list[Path]:
    """Return those that are the same for every atlas in the folder."""
    images = [files.tissue_map, files.mask, *map(files.tissue, TISSUES)]
    images += map(files.corrected, files.name.contrasts * ("corrected" in saved))
    transforms = [files.image_to_template, files.image_from_template] * ("transforms" in saved)
    return [*images, *map(_json_beside, images), *transforms]


def remove(unwanted: Sequence[Files], *, shared: bool) -> None:
    """Remove atlases' labellings of one scan, and its record of failure.

    The sidecars go first: they mark the rest as good.
    """
    paths = [files.sidecar for files in unwanted]
    for files in unwanted:
        paths += [*_own_files(files, EXTRAS), files.failure]
        paths += [*_shared_files(files, EXTRAS), files.stored_fit] * shared
    for path in paths:
        path.unlink(missing_ok=True)


def record_failure(files: Files, job: Job, message: str, verdict_on: str | None = None) -> None:
    failure = Failure(
        entities=dict(job.name.entities),
        contrasts=job.name.contrasts,
        longitudinal=job.longitudinal,
        sources=job.sources,
        message=message.encode(errors="backslashreplace").decode(),  # a path need not be valid UTF-8
        verdict_on=verdict_on,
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
    warnings = list(labelling.warnings)
    if untried := [contrast for contrast in job.name.contrasts if contrast not in CONTRASTS]:
        warnings.append(
            f"Labelling {' and '.join(untried)} scans has not been validated. Look at the labels."
        )
    if space := job.name.template_space:
        warnings.append(f"The scan lies in the space {space}, so its volumes are not the person's.")
    voxel = " x ".join(f"{size:.3g}" for size in labelling.scan.grid.spacing)
    return Sidecar(
        entities=dict(job.name.entities),
        contrasts=job.name.contrasts,
        longitudinal=job.longitudinal,
        resolution=f"{voxel} mm" if "res" in dict(job.name.entities) else None,
        template_space=space,
        sources=job.sources,
        recipe=recipe,
        scan_digests=digests,
        in_training_set=any(digest in trained_on for digest in digests),
        skull_stripped=bool(labelling.head.stripped),
        intracranial_volume=labelling.head.intracranial_volume,
        tissue_volumes=labelling.head.tissue_volumes,
        cut_regions=tuple(sorted(map(int, labelling.parcellation.cut_regions))),
        quality={key: value if math.isfinite(value) else None for key, value in labelling.quality.items()},
        warnings=tuple(dict.fromkeys(warnings)),
        saved=tuple(sorted(saved)),
        doubtful_regions=tuple(sorted(labelling.parcellation.doubtful_regions)),
    )


def write(
    files: Files, job: Job, scans: Sequence[Scan], labelling: Labelling, sidecar: Sidecar, threads: int
) -> None:
    """Write the files that are missing, drawing and compressing on several threads, and then the sidecar."""
    scan = labelling.scan
    images: dict[Path, Callable[[], nib.Nifti1Image]] = {
        files.tissue_map: partial(scan.to_image, labelling.head.tissue_map),
        files.mask: partial(scan.to_image, labelling.head.brain_mask),
    }
    others: dict[Path, Callable[[], bytes | str]] = {
        files.figure: partial(draw_labelling, labelling),
        files.volumes: partial(_regions_text, labelling),
        files.stored_fit: lambda: labelling.head.stored_fit,
        _json_beside(files.mask): partial(_about, sidecar, "Brain tissue and ventricles", Type="Brain"),
        _json_beside(files.tissue_map): partial(
            _about, sidecar, TISSUE_CLASSES["Description"], **TISSUE_CLASSES
        ),
    }
    for tissue, fraction in zip(TISSUES, labelling.head.tissue, strict=True):
        images[files.tissue(tissue)] = partial(_probability_image, scan, fraction)
        others[_json_beside(files.tissue(tissue))] = partial(
            _about, sidecar, f"Each voxel's fraction of {tissue}"
        )
    if "confidence" in sidecar.saved:
        images[files.confidence] = partial(_probability_image, scan, labelling.parcellation.confidence)
        others[_json_beside(files.confidence)] = partial(
            _about, sidecar, "The probability of each voxel's label"
        )
    if "corrected" in sidecar.saved:
        for source, own, data in zip(job.scans, scans, labelling.head.corrected, strict=True):
            path = files.corrected(source.contrast)
            images[path] = partial(_intensity_image, own, data)
            about = {"Sources": [source.uri], "SpatialReference": source.uri}
            others[_json_beside(path)] = partial(
                _about,
                sidecar,
                "The scan without its bias field",
                SkullStripped=sidecar.skull_stripped,
                **about,
            )
    if "transforms" in sidecar.saved:
        # Resampling an image onto a grid takes the warp that starts from that grid.
        images[files.image_to_template] = partial(displacement_image, labelling.head.points_to_scan)
        images[files.image_from_template] = partial(displacement_image, labelling.head.points_to_template)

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


def _about(sidecar: Sidecar, description: str, **more: object) -> str:
    """Return what BIDS asks of an image's sidecar."""
    resolution = {"Resolution": sidecar.resolution} if sidecar.resolution else {}
    place = {"Sources": sidecar.sources, "SpatialReference": sidecar.sources[0], **resolution}
    return json_text({"Description": description, **place, **more})


def _regions_text(labelling: Labelling) -> str:
    counted = counted_volumes(Volume(labelling.label_map, labelling.scan.grid), labelling.parcellation.lookup)
    rows = {
        region.index: RegionRow(
            volume=labelling.volumes[region.name],
            counted=counted[region.index],
            quality=labelling.parcellation.columns["quality_score"].get(region.index),
            lesion=labelling.parcellation.columns["lesion_mm3"].get(region.index),
        )
        for region in labelling.parcellation.lookup.regions
    }
    return regions_text(rows, labelling.parcellation.lookup)


def _probability_image(scan: Scan, data: Array) -> nib.Nifti1Image:
    image = scan.to_image(data)
    image.header.set_slope_inter(_PROBABILITY_STEP, 0)
    return image


def _intensity_image(scan: Scan, data: Array) -> nib.Nifti1Image:
    return scan.to_image(np.nan_to_num(data))  # many tools cannot cope with NaN


def _json_beside(image: Path) -> Path:
    return image.with_name(image.name.removesuffix(".nii.gz") + ".json")
