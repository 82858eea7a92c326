"""Whether the longitudinal mode keeps still between rescans, and shows all of a known change."""

import nibabel as nib
import numpy as np

from benchmarks.atrophy import DEEP, GYRI, LOSSES, Atrophy, Losses
from benchmarks.common import DATA, log_ratio, row
from benchmarks.results import Result, Results, run_parts
from benchmarks.score import array, mean_dice, pair_scores
from benchmarks.volumes import STRUCTURES, percent, totals
from tools.data import MICCAI_RESCANNED


def paths(subject: int) -> list:
    return [DATA.validation_scan(subject, session).scan for session in (1, 2)]


def together(results: Results, subject: int) -> list[Result]:
    return results.of_series(f"sub-{subject}_long", lambda: paths(subject))


def rescans(results: Results) -> None:
    modes = [
        [[results.of_file(path) for path in paths(subject)] for subject in MICCAI_RESCANNED],
        [together(results, subject) for subject in MICCAI_RESCANNED],
    ]
    row("Rescans", "Separately", "Together")
    by_structure = [
        np.mean([np.abs(log_ratio(*map(totals, pair))) for pair in pairs], axis=0) for pairs in modes
    ]
    for name, *values in zip(STRUCTURES, *by_structure, strict=True):
        row(name, *map(percent, values))
    by_region = [np.abs([log_ratio(a.volumes(), b.volumes()) for a, b in pairs]) for pairs in modes]
    row("all regions", *(percent(values.mean()) for values in by_region))
    row("19 in 20 regions", *(percent(np.percentile(values, 95)) for values in by_region))
    for n, subject in enumerate(MICCAI_RESCANNED):
        row(f"all regions of sub-{subject}", *(percent(values[n].mean()) for values in by_region))
    row(
        "Dice between them",
        *(np.mean([pair_scores(a.labels, b.labels).overall for a, b in pairs]) for pairs in modes),
    )
    manual = [array(nib.load(DATA.validation_scan(s, n).labels)) for s in MICCAI_RESCANNED for n in (1, 2)]
    labels = [[array(result.labels) for pair in pairs for result in pair] for pairs in modes]
    row(
        "Dice against manual labels", *(f"{np.mean(list(map(mean_dice, manual, own))):.4f}" for own in labels)
    )


def shrinking_rescan(results: Results, subject: int, losses: Losses = LOSSES) -> Atrophy:
    rescan = paths(subject)[1]
    return Atrophy(nib.load(rescan), array(results.of_file(rescan).labels), losses)


def recovered(
    results: Results, subject: int, stage: float, losses: Losses = LOSSES, name: str = ""
) -> np.ndarray:
    """Return the part of each structure's change that shows between the first scan and the shrunk rescan."""
    first, atrophy = paths(subject)[0], shrinking_rescan(results, subject, losses)
    pair = results.of_series(f"sub-{subject}_long{name}{stage:+}", lambda: [first, atrophy.scan(stage)])
    measured = [
        np.array([result.volumes(regions).sum() for regions, _ in losses.values()]) for result in pair
    ]
    return log_ratio(*measured) / log_ratio(atrophy.volumes(0), atrophy.volumes(stage))


def shares(results: Results, stage: float) -> None:
    row(f"Simulated atrophy, times {stage}", *LOSSES, "mean of the deep")
    table = np.array([recovered(results, subject, stage) for subject in MICCAI_RESCANNED])
    for name, parts in zip([*MICCAI_RESCANNED, "mean"], [*table, table.mean(axis=0)], strict=True):
        row(name, *parts, parts[: len(DEEP)].mean())


def atrophy(results: Results) -> None:
    shares(results, 1)


def slight_atrophy(results: Results) -> None:
    shares(results, 0.25)


def gyri(results: Results) -> None:
    row("Simulated atrophy of single gyri", *GYRI)
    row(MICCAI_RESCANNED[1], *recovered(results, MICCAI_RESCANNED[1], 1, GYRI, "_gyri"))


def swapped(results: Results) -> None:
    subject = MICCAI_RESCANNED[0]
    backwards = results.of_series(f"sub-{subject}_long_swapped", lambda: paths(subject)[::-1])[::-1]
    moves = [
        log_ratio(a.volumes(), b.volumes())
        for a, b in zip(together(results, subject), backwards, strict=True)
    ]
    row("The largest move of a volume when the sessions are swapped", percent(np.abs(moves).max()))


if __name__ == "__main__":
    run_parts(__doc__, rescans, atrophy, slight_atrophy, gyri, swapped)
