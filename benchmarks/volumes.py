"""Whether volumes keep still when nothing changed, move when the brain does, and match the manual ones."""

from collections.abc import Callable, Sequence
from functools import partial

import nibabel as nib
import numpy as np

from benchmarks.atrophy import DEEP, LOSSES, Atrophy
from benchmarks.common import DATA, log_ratio, row, unseen
from benchmarks.results import Result, Results, run_parts
from benchmarks.score import CORTICAL, REGIONS, array, mean_dice, pair_scores, voxel_counts
from benchmarks.storage import FRAMING, STORAGE, turned
from tools.data import MICCAI_RESCANNED

STRUCTURES = {
    **{name: regions for name, (regions, _) in LOSSES.items()},
    "cortex": CORTICAL,
    "pallidum": (55, 56),
    "accumbens": (23, 30),
    "white matter": (44, 45),
    "cerebellum": (38, 39, 40, 41, 71, 72, 73),
    "brain stem": (35,),
}
AGES = {"young": (1003, 1004, 1019, 1101, 1107), "old": (1113, 1119, 1125)}  # 18 to 38, and 54 to 83
SHRUNK = (1003, 1019, 1119, 1125)
UNRELIABLE_RESCAN = 0.05  # a region's mean difference between rescans
UNRELIABLE_BIAS = np.log(1.5)  # its mean absolute log ratio to the manual volume


def totals(result: Result) -> np.ndarray:
    return np.array([result.volumes(regions).sum() for regions in STRUCTURES.values()])


def percent(fraction: float) -> str:
    return f"{fraction:.2%}"


def storage(results: Results) -> None:
    row("Scan", "Variant", "Mean difference", "Largest", "Largest of the main structures", "Dice")
    for subject in "01", "02":
        scan, original = nib.load(DATA.head(subject)), results.of_file(DATA.head(subject))
        for variant in STORAGE + FRAMING:
            other = results.of(f"sub-{subject}_{variant.__name__}", partial(variant, scan))
            differences = np.abs(log_ratio(original.volumes(), other.volumes()))
            largest = np.abs(log_ratio(totals(original), totals(other))).max()
            if other.labels.shape == scan.shape and (variant is turned or variant in STORAGE[:2]):
                dice = mean_dice(array(original.labels), array(other.labels))
            else:
                dice = pair_scores(original.labels, other.labels, align=False).overall
            row(
                f"sub-{subject}",
                variant.__name__,
                *map(percent, (differences.mean(), differences.max(), largest)),
                dice,
            )


def rescans(results: Results) -> None:
    pairs = [
        [results.of_file(DATA.validation_scan(subject, n).scan) for n in (1, 2)]
        for subject in MICCAI_RESCANNED
    ]

    def difference(volumes: Callable[[Result], np.ndarray]) -> np.ndarray:
        return np.mean([np.abs(log_ratio(volumes(a), volumes(b))) for a, b in pairs], axis=0)

    row("Rescans", "Mean difference")
    for name, value in zip(STRUCTURES, difference(totals), strict=True):
        row(name, percent(value))
    by_region = difference(Result.volumes)
    row("all regions", percent(by_region.mean()))
    row("the median region", percent(np.median(by_region)))
    row("all regions, counting voxels", percent(difference(Result.counted).mean()))
    row("Dice", np.mean([pair_scores(a.labels, b.labels).overall for a, b in pairs]))
    row(
        "unreliable",
        {index: percent(x) for index, x in zip(REGIONS, by_region, strict=True) if x > UNRELIABLE_RESCAN},
    )


def recovered(results: Results, subject: int) -> np.ndarray:
    """Return the part of each structure's true change that is measured."""
    path = DATA.validation_scan(subject).scan
    # The product's own labels say where the structures are, so that following the anatomy recovers it all.
    atrophy = Atrophy(nib.load(path), array(results.of_file(path).labels))
    changes = np.zeros((2, len(LOSSES)))
    for stage in -0.5, 0.5:
        result = results.of(f"sub-{subject}_atrophy{stage:+}", partial(atrophy.scan, stage))
        measured = [result.volumes(regions).sum() for regions, _ in LOSSES.values()]
        changes += stage * np.log([measured, atrophy.volumes(stage)])
    return changes[0] / changes[1]


def atrophy(results: Results) -> None:
    subjects = unseen(results.model, SHRUNK)
    row("Simulated atrophy", *LOSSES, "mean of the deep")
    table = np.array([recovered(results, subject) for subject in subjects])
    for name, parts in zip([*subjects, "mean"], [*table, table.mean(axis=0)], strict=True):
        row(name, *parts, parts[: len(DEEP)].mean())


def agreement(manual: np.ndarray, measured: np.ndarray) -> tuple[float, float, float]:
    """Return the bias, the slope, and the intraclass correlation for absolute agreement, ICC(A,1)."""
    both, n = np.column_stack([manual, measured]), len(manual)
    people, methods = 2 * both.mean(axis=1).var(ddof=1), n * both.mean(axis=0).var(ddof=1)
    error = (measured - manual).var(ddof=1) / 2
    icc = (people - error) / (people + error + 2 * (methods - error) / n)
    return float(log_ratio(manual, measured).mean()), float(np.polyfit(manual, measured, 1)[0]), float(icc)


def manual(results: Results) -> None:
    def volumes(subjects: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        scans = [DATA.validation_scan(subject) for subject in subjects]
        drawn = [voxel_counts(array(nib.load(one.labels))) for one in scans]  # of 1 mm3
        return np.array(drawn, float), np.array([results.of_file(one.scan).volumes() for one in scans])

    ages = {age: some for age, subjects in AGES.items() if (some := unseen(results.model, subjects))}
    groups = [volumes(subjects) for subjects in ages.values()]
    row("Against manual volumes", *(f"{age}: {what}" for age in ages for what in ("bias", "slope", "ICC")))
    for name, regions in STRUCTURES.items():
        chosen = np.isin(REGIONS, regions)
        row(
            name,
            *(x for a, b in groups for x in agreement(a[:, chosen].sum(axis=1), b[:, chosen].sum(axis=1))),
        )
    row(
        "the median region",
        *(x for a, b in groups for x in np.median(list(map(agreement, a.T, b.T)), axis=0)),
    )
    errors = np.abs(np.vstack([log_ratio(*group) for group in groups])).mean(axis=0)
    row("mean absolute log ratio", errors.mean())
    row(
        "unreliable",
        {index: f"{x:.2f}" for index, x in zip(REGIONS, errors, strict=True) if x > UNRELIABLE_BIAS},
    )


if __name__ == "__main__":
    run_parts(__doc__, storage, rescans, atrophy, manual)
