"""``bids-fil`` with the fake model and labeller: ``python -m tests.fake_cli BIDS_DIR OUTPUT_DIR ...``.

Environment variables make a run misbehave at a known point:

FAKE_KILL_AT_WRITE  the process kills itself just before it puts that many files in place
FAKE_KILL_IN_SERIES the process kills itself while it labels a series
FAKE_HANG           labelling a scan whose name holds this text never ends
FAKE_CRASH          labelling a scan whose name holds this text kills its process
FAKE_SIDE_BY_SIDE   the run takes the machine to have two cores
"""

import hashlib
import itertools
import os
import pickle
import signal
import sys
import time
from pathlib import Path

from bids_fil.app.group import align
from bids_fil.app.outputs import catalogue, spaces
from bids_fil.app.participant import labeller
from bids_fil.app.participant import run as participant
from bids_fil.cli import main
from bids_fil.report import picture
from tests.fakes import fake_bridge, fake_labellings, fake_model, fake_series

MEMORY = 2**28  # what each fake job claims to need


def _remembered(function, content):
    """Most tests have the same few heads, and these steps would take half of their time."""
    results = {}

    def call(*args):
        key = hashlib.sha256(pickle.dumps(content(*args))).digest()
        if key not in results:
            results[key] = function(*args)
        return results[key]

    return call


_draw_labelling = _remembered(
    catalogue.draw_labelling, lambda one: (one.scan.volume, one.head, one.parcellation)
)
_align_rigid = _remembered(align.align_rigid, lambda *scans: scans)


def install(set_attribute, load_atlas=lambda name: fake_model()):
    """Put the fakes in place with ``setattr`` or ``monkeypatch.setattr``."""
    set_attribute(labeller, "load_model", lambda directory: fake_model())
    set_attribute(labeller, "load_atlas", load_atlas)
    set_attribute(spaces, "load_bridge", fake_bridge)
    set_attribute(catalogue, "draw_labelling", _draw_labelling)
    set_attribute(align, "align_rigid", _align_rigid)
    set_attribute(labeller, "label_scans", fake_labellings)
    set_attribute(labeller, "label_series", fake_series)
    set_attribute(labeller, "memory_needed", lambda *job, longitudinal: MEMORY)
    for size in "PIXELS", "_SCAN_PIXELS", "_THUMBNAIL_PIXELS":  # at full size it would take half a second
        set_attribute(picture, size, 24)
    if "FAKE_SIDE_BY_SIDE" not in os.environ:  # a worker of this process would not have the fakes
        set_attribute(participant, "side_by_side", lambda *limits: 1)


def _misbehave(scans, models, *, progress, **settings):
    if os.environ.get("FAKE_CRASH", "/") in scans[0].name:
        os.kill(os.getpid(), signal.SIGKILL)
    while os.environ.get("FAKE_HANG", "/") in scans[0].name:
        progress(f"Hanging in process {os.getpid()}", 0.5)
        time.sleep(0.2)
    return fake_labellings(scans, models, progress=progress, **settings)


def _die_in_series(sessions, models, folder, **settings):
    (folder / "visit").touch()
    os.kill(os.getpid(), signal.SIGKILL)


def _kill_at_write(fatal):
    replace, writes = Path.replace, itertools.count(1)

    def replace_or_die(draft, target):
        if next(writes) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(draft, target)

    Path.replace = replace_or_die


if __name__ in ("__main__", "__mp_main__"):  # the latter in a worker process
    install(setattr)
    labeller.label_scans = _misbehave
    if "FAKE_KILL_IN_SERIES" in os.environ:
        labeller.label_series = _die_in_series
    if "FAKE_KILL_AT_WRITE" in os.environ:
        _kill_at_write(int(os.environ["FAKE_KILL_AT_WRITE"]))
    if "FAKE_SIDE_BY_SIDE" in os.environ:
        participant.usable_cores = lambda requested: 2
if __name__ == "__main__":
    sys.exit(main())
