import os
import subprocess
import sys
from pathlib import Path

import pytest

from bids_fil.app.runtime.kernels import PREBUILT_VARIABLE, kernel_cache
from tests.runs import contents

SCRIPT = """
import logging, pathlib
from bids_fil.app.runtime.kernels import announce_compiling, kernel_cache

logging.basicConfig(level=logging.INFO)
with kernel_cache(None, pathlib.Path("out/.work")), announce_compiling():
    import numba

    @numba.njit(cache=True)
    def double(x):
        return 2 * x

    double(1), double(1.0)
    print(double.stats.cache_hits.total())
"""


@pytest.fixture
def nowhere(tmp_path, monkeypatch):
    """A path that not even root can create, and to which all the usual places point."""
    (tmp_path / "file").touch()
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path / "file/folder"))
    return tmp_path / "file/folder"


def test_prebuilt_kernels_spare_compiling_with_only_the_output_writable(tmp_path, nowhere):
    def run_script(**variables):
        command = [sys.executable, tmp_path / "script.py"]
        done = subprocess.run(
            command, env=os.environ | variables, cwd=tmp_path, capture_output=True, text=True
        )
        return int(done.stdout), done.stderr.count("Compiling kernels")

    (tmp_path / "script.py").write_text(SCRIPT)
    assert run_script(NUMBA_CACHE_DIR=str(tmp_path / "prebuilt")) == (0, 1)
    assert run_script(**{PREBUILT_VARIABLE: str(tmp_path / "prebuilt")}) == (2, 0)
    (copy,) = (tmp_path / "out/.work").iterdir()
    assert contents(copy) == contents(tmp_path / "prebuilt")


@pytest.mark.parametrize(
    ("variable", "lasts"), [("NUMBA_CACHE_DIR", True), ("XDG_CACHE_HOME", True), ("TMPDIR", False)]
)
def test_usual_places_come_before_the_output(tmp_path, nowhere, monkeypatch, variable, lasts):
    (tmp_path / "place").mkdir()
    monkeypatch.setenv(variable, str(tmp_path / "place"))
    with kernel_cache(None, tmp_path / "out/.work"):
        cache = Path(os.environ["NUMBA_CACHE_DIR"])
        assert cache.is_dir()
    assert cache.is_relative_to(tmp_path / "place")
    assert cache.exists() == lasts
    assert not (tmp_path / "out").exists()


def test_no_kernel_is_imported_before_the_cache_is_chosen():
    script = "import sys, bids_fil.app.participant.workers; assert 'numpy' not in sys.modules; "
    script += "import bids_fil.app.outputs.folder; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
