"""A subject's page, rebuilt from the output folder so that it also shows the results of earlier runs."""

from __future__ import annotations

from pathlib import PurePosixPath
from urllib.parse import unquote

from bids_fil.app.names import Files, subject_report
from bids_fil.app.options import Options
from bids_fil.app.outputs.records import Finished, read_subject
from bids_fil.errors import InputError
from bids_fil.io.files import write_atomic
from bids_fil.io.text import read_text
from bids_fil.model.model import Model
from bids_fil.report.subject import Section, subject_page


def update_report(options: Options, model: Model, subject: str) -> None:
    """Write the page if it is missing or out of date, and forget failures of scans that are gone."""
    results = read_subject(options.output_dir, subject)
    sections, problems = [], list(results.damaged)
    for finished in results.finished:
        try:
            sections.append(_section(finished))
        except InputError as error:
            problems.append(str(error))
    for failure in results.failures:
        sources = (options.bids_dir / unquote(uri.removeprefix("bids:raw:")) for uri in failure.sources)
        if all(path.exists() or path.is_symlink() for path in sources):
            problems.append(failure.message)
        else:
            Files(options.output_dir, failure.name, model.name).failure.unlink(missing_ok=True)
    path = subject_report(options.output_dir, subject)
    if not sections and not problems:
        path.unlink(missing_ok=True)
        return
    page = subject_page(f"sub-{subject}", model, sections, problems).encode(errors="backslashreplace")
    if not path.exists() or path.read_bytes() != page:
        write_atomic(path, page)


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
        volumes=finished.read_volumes(),
        cut_regions=frozenset(sidecar.cut_regions),
    )
