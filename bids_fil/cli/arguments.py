"""From arguments to ``Options``: the checks that concern several arguments, or the file system."""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.options import Options
from bids_fil.cli.descriptor import descriptor_text
from bids_fil.cli.parser import SETTING_PREFIX, DescriptorWanted, build_parser
from bids_fil.model.settings import ATLASES


def parse_options(args: Sequence[str] | None) -> Options:
    parser = build_parser()
    try:
        given = {key: value for key, value in vars(parser.parse_args(args)).items() if value is not None}
    except DescriptorWanted as wanted:
        print(descriptor_text(*wanted.args))
        parser.exit()
    settings = [key for key in given if key.startswith(SETTING_PREFIX)]
    given["setting_overrides"] = {key.removeprefix(SETTING_PREFIX): given.pop(key) for key in settings}
    given["verbosity"] = given.pop("verbose", 0) - given.pop("quiet", 0)
    given["save"] = frozenset(itertools.chain(given.get("save", ()), *given.pop("output_spaces", ())))
    for key in ("participants", "sessions"):
        given[key] = list(itertools.chain.from_iterable(given.get(key, ())))
    if pairs := given["participants"]:
        given["participants"], given["sessions_by_subject"] = _selection(pairs, given["sessions"])
        if not given["participants"]:
            parser.error("--session-label chooses none of the sessions that --participant-label lists")
    given["atlases"] = [name for name in ATLASES if name in given.get("atlases", ())]
    for key in ("participants", "sessions", "contrasts", "atlases", "group_by", "ratings"):
        given[key] = tuple(dict.fromkeys(given.get(key, ())))
    for key in ("bids_dir", "output_dir"):
        given[key] = Path(os.path.realpath(given[key]))  # unlike Path.resolve, it bears a loop of links
    options = Options(**given)
    if conflict := _conflict(options):
        parser.error(conflict)
    _check_inputs_exist(options)
    return options


def _selection(
    pairs: Sequence[tuple[str, str | None]], sessions: Sequence[str]
) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """Return the subjects, and the sessions of those that are listed only with some of them."""
    whole = {subject for subject, session in pairs if session is None}
    own: dict[str, tuple[str, ...]] = {}
    for subject, session in dict.fromkeys(pairs):
        if session and subject not in whole and (not sessions or session in sessions):
            own[subject] = (*own.get(subject, ()), session)
    return [subject for subject, _ in pairs if subject in whole or subject in own], own


def _conflict(options: Options) -> str | None:
    trains = options.train or options.folds
    tunes = options.settings_file or options.setting_overrides or options.preset != Options.preset
    if options.level == "participant" and (options.reference or trains or tunes):
        return "--reference, --train, --folds and the training settings belong to the group level"
    if options.level == "participant" and options.ratings:
        return "--ratings belongs to the group level"
    if options.level == "participant" and options.atlases and options.model:
        return "--model takes the place of the bundled atlases: give it or --atlas, each into its own folder"
    if options.level == "group" and options.shard:
        return "--shard belongs to the participant level: the group level runs once, after all shards"
    if trains and not options.reference:
        return "--train and --folds need the label maps to learn from: add --reference DIR"
    if tunes and not trains:
        return "training settings have no effect without --train or --folds"
    return None


def _check_inputs_exist(options: Options) -> None:
    paths = {
        "BIDS_DIR": options.bids_dir,
        "--bids-filter-file": options.filter_file,
        "--model": options.model,
        "--reference": options.reference,
        "--settings": options.settings_file,
    }
    for name, path in [*paths.items(), *(("--ratings", path) for path in options.ratings)]:
        try:
            if path:
                path.lstat()  # a link that lacks its content gets a better message from the reader
        except OSError as error:
            raise RunError(ExitCode.NO_INPUT, f"{name} {path}: {error.strerror}.") from error
    if not options.bids_dir.is_dir():
        raise RunError(ExitCode.NOT_BIDS, f"BIDS_DIR {options.bids_dir}: expected the folder of a dataset.")
    if not os.access(options.bids_dir, os.R_OK | os.X_OK):
        raise RunError(ExitCode.NO_INPUT, f"BIDS_DIR {options.bids_dir}: this user may not read it.")
