import os
import subprocess
import sys

import pytest

from bids_fil.app.runtime.resources import GB, memory_limit, side_by_side, usable_cores
from tests.fakes import write_dataset


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Return a function that lays out /proc and /sys for a machine of 64 cores and 256 GB."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**26, "SC_PAGE_SIZE": 4096}.get)

    def lay_out(membership, files):
        named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in {"proc/self/cgroup": membership, **named}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return tmp_path

    return lay_out


@pytest.mark.parametrize(
    ("membership", "files", "cores", "gigabytes"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 256),
        ("0::/", {"cpu.max": "150000 100000", "memory.max": 3 * GB}, 2, 3),
        (
            "0::/job/step",
            {"job/cpu.max": "400000 100000", "job/memory.max": GB, "job/step/memory.max": 8 * GB},
            4,
            1,
        ),
        (
            "5:memory:/docker/a\n4:cpu,cpuacct:/docker/a",
            {"cpu/cpu.cfs_quota_us": 300, "cpu/cpu.cfs_period_us": 100, "memory/memory.limit_in_bytes": GB},
            3,
            1,
        ),
        (
            "5:memory:/\n4:cpu:/",
            {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100, "memory/memory.limit_in_bytes": 2**63},
            64,
            256,
        ),
    ],
    ids=["v2 unlimited", "v2 container", "v2 parent", "v1 container", "v1 unlimited"],
)
def test_cgroup_limits(system, membership, files, cores, gigabytes):
    root = system(membership, files)
    assert (usable_cores(None, root), memory_limit(None, root).size / GB) == (cores, gigabytes)


@pytest.mark.parametrize(
    ("variables", "cores", "gigabytes"),
    [
        ({"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_CPU": "512"}, 3, 2),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_NODE": "6144"}, 4, 6),
        ({"SLURM_MEM_PER_NODE": "0"}, 64, 256),  # --mem=0 asks for the whole node
    ],
)
def test_slurm_allocation(system, tmp_path, variables, cores, gigabytes):
    os.environ.update(variables)
    assert (usable_cores(None, tmp_path), memory_limit(None, tmp_path).size / GB) == (cores, gigabytes)


def test_request_only_lowers_the_limits(system):
    root = system("0::/", {"cpu.max": "800000 100000", "memory.max": 8 * GB})
    assert [usable_cores(cores, root) for cores in (2, 99)] == [2, 8]
    assert [memory_limit(gigabytes, root).size / GB for gigabytes in (2, 99)] == [2, 8]


@pytest.mark.parametrize(
    ("cores", "jobs", "gigabytes", "expected"), [(7, 9, 99, 7), (16, 9, 9, 4), (16, 2, 99, 2), (16, 9, 1, 1)]
)
def test_scans_side_by_side(cores, jobs, gigabytes, expected):
    assert side_by_side(cores, jobs, gigabytes * GB, 2 * GB) == expected


@pytest.mark.parametrize("before", ["", "import numba, numpy"])
def test_thread_limit_reaches_numba_and_blas(before):
    script = f"""{before}
from bids_fil.app.runtime.resources import limit_threads
from tests.fakes import write_dataset
limit_threads(1)
import numba, threadpoolctl
print(*{{numba.get_num_threads(), *(pool["num_threads"] for pool in threadpoolctl.threadpool_info())}})
"""
    environment = os.environ | {"NUMBA_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    environment["NUMBA_THREADING_LAYER"] = "workqueue"
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "1\n"


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no CPU affinity")
def test_run_under_a_real_affinity_has_one_thread_everywhere(tmp_path):
    write_dataset(tmp_path / "raw", "sub-01/anat/sub-01_T1w.nii.gz")
    script = """
import os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from bids_fil.cli import main
main(sys.argv[1:])
import numba, threadpoolctl
print(*{numba.get_num_threads(), *(pool["num_threads"] for pool in threadpoolctl.threadpool_info())})
"""
    command = [sys.executable, "-c", script, tmp_path / "raw", tmp_path / "out", "group"]
    environment = os.environ | {"NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    environment["NUMBA_THREADING_LAYER"] = "workqueue"  # OpenMP would report the affinity by itself
    assert subprocess.check_output(command, env=environment, text=True) == "1\n"
