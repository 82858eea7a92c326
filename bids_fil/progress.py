"""How long jobs tell their caller where they are."""

from collections.abc import Callable

# Called with the name of the stage that starts, and the share of the job that is done (0 to 1).
Progress = Callable[[str, float], None]


def silent(stage: str, done: float) -> None:
    """Report nothing."""


def part_of(progress: Progress, start: float, end: float, stage: str | None = None) -> Progress:
    """Report a whole job as the share of a larger one from ``start`` to ``end``, under one name if given."""
    return lambda name, done: progress(stage or name, start + done * (end - start))
