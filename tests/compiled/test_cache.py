"""A toy package's kernel, compiled in processes of their own."""

import os
import subprocess
import sys

import pytest

KERNEL = """
from bids_fil.compiled.decorators import serial
from toy.helper import offset

@serial
def add(x):
    return x + offset()
"""
HELPER = """
from bids_fil.compiled.decorators import inline
from toy.constants import OFFSET

@inline
def offset():
    return OFFSET
"""
SCRIPT = "from toy.kernel import add; print([add(x) for x in ({})], add.stats.cache_hits.total())"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in {"kernel": KERNEL, "helper": HELPER, "constants": "OFFSET = 1"}.items():
        (tmp_path / f"toy/{name}.py").write_text(source)

    def start(arguments="1,", **variables):
        return subprocess.Popen(
            [sys.executable, "-B", "-c", SCRIPT.format(arguments)],
            cwd=tmp_path,
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), **variables},
            stdout=subprocess.PIPE,
            text=True,
        )

    return start


def printed(process):
    return process.communicate()[0].strip()


def test_a_change_in_what_a_kernel_imports_compiles_it_again(start, tmp_path):
    assert [printed(start()) for _ in range(2)] == ["[2] 0", "[2] 1"]
    (tmp_path / "toy/constants.py").write_text("OFFSET = 5")
    assert printed(start()) == "[6] 0"
    assert len(list(tmp_path.rglob("kernel.add.*"))) == 1


def test_first_runs_at_once_keep_their_signatures_and_processors_apart(start):
    generic = {"NUMBA_CPU_NAME": "generic"}
    racing = [start("1,"), start("0.5,"), start("1,"), start("1j,", **generic)]
    assert [printed(process).split()[0] for process in racing] == ["[2]", "[1.5]", "[2]", "[(1+1j)]"]
    assert printed(start("1, 0.5, 1j")) == "[2, 1.5, (1+1j)] 2"


def test_a_damaged_kernel_is_compiled_again(start, tmp_path):
    printed(start())
    for path in tmp_path.rglob("*.kernel"):
        path.write_bytes(path.read_bytes()[:-50])
    assert [printed(start()) for _ in range(2)] == ["[2] 0", "[2] 1"]
