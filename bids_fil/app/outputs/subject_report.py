"""A subject's page, rebuilt from the output folder so that it also shows the results of earlier runs."""

from __future__ import annotations

import hashlib
from html import unescape
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from bids_fil.app.names import Files, subject_report
from bids_fil.app.options import Options
from bids_fil.app.outputs.records import Finished, read_subject
from bids_fil.app.outputs.regions import read_regions
from bids_fil.errors import InputError
from bids_fil.io.files import exists, is_listed, write_atomic
from bids_fil.io.text import read_text
from bids_fil.model.card import ModelCard
from bids_fil.report.subject import Section, records_on, subject_page


def update_report(options: Options, model: ModelCard, subject: str) -> None:
    """Write the page if it is missing or out of date, and forget failures of scans that are gone."""
    results = read_subject(options.output_dir, subject)
    sections, problems = [], list(results.damaged)
    for finished in results.finished:
        try:
            sections.append(_section(finished))
        except InputError as error:
            problems.append(str(error))
    for failure in results.failures:
        if not any(
            _is_gone(options.bids_dir / unquote(uri.removeprefix("bids:raw:"))) for uri in failure.sources
        ):
            problems.append(failure.message)
        else:
            Files(options.output_dir, failure.name, model.name).failure.unlink(missing_ok=True)
    path = subject_report(options.output_dir, subject)
    if not sections and not problems:
        path.unlink(missing_ok=True)
        return
    page = subject_page(f"sub-{subject}", model, sections, problems).encode(errors="backslashreplace")
    if not exists(path) or path.read_bytes() != page:
        write_atomic(path, page)


def refresh_report(options: Options, model: ModelCard, subject: str) -> None:
    """Write the page only if it does not show the folder's labellings, as after merging two folders."""
    results, path = read_subject(options.output_dir, subject), subject_report(options.output_dir, subject)
    page = path.read_text("utf-8", "replace") if exists(path) else ""
    shows_failures = all(failure.message in unescape(page) for failure in results.failures)
    if not shows_failures or records_on(page) != {str(one.name): _record(one) for one in results.finished}:
        update_report(options, model, subject)


def _record(finished: Finished) -> str:
    sidecar = finished.sidecar
    return hashlib.sha256(sidecar.to_json().encode()).hexdigest()[:16] if sidecar.label_map else ""


def _is_gone(path: Path) -> bool:
    try:
        return not is_listed(path)
    except OSError:  # which may be the very failure
        return False


def _section(finished: Finished) -> Section:
    sidecar = finished.sidecar
    return Section(
        name=str(finished.name),
        sources=list(dict.fromkeys(PurePosixPath(file.path).name for file in sidecar.recipe.inputs)),
        contrasts=sidecar.contrasts,
        refinements=sidecar.recipe.refinements,
        figure=read_text(finished.files.figure),
        warnings=sidecar.warnings,
        quality=sidecar.quality,
        intracranial_volume=sidecar.intracranial_volume,
        tissue_volumes=sidecar.tissue_volumes,
        regions=read_regions(finished.files.volumes),
        cut_regions=frozenset(sidecar.cut_regions),
        doubtful_regions=frozenset(sidecar.doubtful_regions),
        edited=sidecar.edited,
        counted=sidecar.edited or sidecar.label_map is None,
        version=sidecar.recipe.software_version,
        record=_record(finished),
    )
