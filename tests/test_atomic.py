import errno
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from bids_fil.atomic import atomic_directory, private_folder, sweep_drafts, write_atomic


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def run_until_killed(code, path):
    """Run code in a process of its own, in which ``die()`` is a SIGKILL."""
    start = "import os, sys; from bids_fil.atomic import *; die = lambda *_: os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", f"{start}\n{code}", path]).returncode == -signal.SIGKILL


def test_a_written_file_is_utf8_with_the_usual_permissions(tmp_path):
    write_atomic(tmp_path / "new" / "file", "Gehörn\n")
    (tmp_path / "plain").touch()
    assert (tmp_path / "new" / "file").read_bytes() == b"Geh\xc3\xb6rn\n"
    assert (tmp_path / "new" / "file").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_full_disk_leaves_the_old_file_alone(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "file").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_atomic(tmp_path / "file", "new")
    assert names(tmp_path) == ["file"] and (tmp_path / "file").read_text() == "old"


def test_a_sweep_clears_up_after_a_killed_write(tmp_path):
    run_until_killed("os.fsync = die; write_atomic(sys.argv[1], 'first')", tmp_path / "file")
    (draft,) = names(tmp_path)
    assert draft.startswith(".")
    sweep_drafts(tmp_path)
    assert names(tmp_path) == []


def test_a_live_draft_of_another_machine_is_left_until_it_is_old(tmp_path):
    live, old = (tmp_path / f".file.000000-{pid}-0123abcd.part" for pid in (4194303, 4194302))
    live.touch()
    old.touch()
    os.utime(old, (0, live.stat().st_mtime - 3600))
    sweep_drafts(tmp_path)
    assert names(tmp_path) == [live.name]


def test_a_write_does_not_list_its_folder(tmp_path, monkeypatch):
    for lister in "listdir", "scandir":
        monkeypatch.setattr(os, lister, None)
    assert write_atomic(tmp_path / "file", "new")


def test_a_private_folder_is_swept_only_after_its_process_died_even_if_it_lies_elsewhere(tmp_path):
    out, work = tmp_path / "out", tmp_path / "work"
    code = f"with private_folder(Path(sys.argv[1]), Path({str(work)!r})) as f: (f / 'big').touch(); die()"
    run_until_killed(code, out / "series")
    assert len(names(work)) == 1
    moved = out.rename(tmp_path / "moved")
    with private_folder(moved / "series", work) as live:
        sweep_drafts(moved)
        assert names(work) == names(moved) == [live.name]
    assert names(work) == names(moved) == []


def test_a_sweep_follows_no_link_to_a_users_folder(tmp_path):
    write_atomic(tmp_path / "mine" / "file", "")
    (link := tmp_path / ".series.000000-1-0123abcd.part").symlink_to("mine")
    for path in link, tmp_path / "mine/file":
        os.utime(path, (0, 0), follow_symlinks=False)
    sweep_drafts(tmp_path)
    assert names(tmp_path) == ["mine"] and names(tmp_path / "mine") == ["file"]


def test_of_writers_that_may_not_replace_one_wins(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda n: write_atomic(tmp_path / "file", str(n), replace=False), range(16)))
    assert sum(won) == 1 and (tmp_path / "file").read_text() == str(won.index(True))
    assert names(tmp_path) == ["file"]


@pytest.mark.parametrize("fault", [errno.ESTALE, errno.EINVAL, errno.ENOTSUP], ids=errno.errorcode.get)
def test_a_stale_handle_or_a_lack_of_fsync_does_not_lose_the_file(tmp_path, monkeypatch, fault):
    (tmp_path / "file").write_text("old")
    faults = [OSError(fault, os.strerror(fault))] * (1 if fault == errno.ESTALE else 9)
    monkeypatch.setattr(os, "fsync", mock.Mock(side_effect=[*faults, None]))
    write_atomic(tmp_path / "file", "new")
    assert names(tmp_path) == ["file"] and (tmp_path / "file").read_text() == "new"


def test_concurrent_writers_all_succeed_and_never_mix(tmp_path):
    def write_and_read(number):
        write_atomic(tmp_path / "file", bytes([number]) * 10_000)
        return (tmp_path / "file").read_bytes()

    with ThreadPoolExecutor(8) as pool:
        for content in pool.map(write_and_read, range(64)):
            assert content == content[:1] * 10_000
    assert names(tmp_path) == ["file"]


def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path):
    model = tmp_path / "model"
    write_atomic(model / "old", "")
    with pytest.raises(KeyboardInterrupt), atomic_directory(model) as folder:
        (folder / "interrupted").touch()
        raise KeyboardInterrupt
    run_until_killed(
        "with atomic_directory(Path(sys.argv[1])) as new: (new / 'killed').touch(); die()", model
    )
    assert names(model) == ["old"]
    with atomic_directory(model) as folder:
        (folder / "new").touch()
    assert names(model) == ["new"] and names(tmp_path) == ["model"]


def test_an_overtaken_writer_publishes_its_whole_folder(tmp_path):
    model = tmp_path / "model"
    with atomic_directory(model) as slow:
        write_atomic(slow / "first half", "")
        with atomic_directory(model) as fast:
            write_atomic(fast / "whole", "")
        write_atomic(slow / "second half", "")
    assert names(model) == ["first half", "second half"] and names(tmp_path) == ["model"]


def test_a_writer_whose_draft_was_swept_does_not_publish_half_a_folder(tmp_path):
    with pytest.raises(FileNotFoundError), atomic_directory(tmp_path / "model") as folder:
        shutil.rmtree(folder.parent)
        write_atomic(folder / "second half", "")
    assert names(tmp_path) == []
