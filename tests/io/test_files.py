import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from bids_fil import InputError
from bids_fil.io.files import atomic_directory, open_input, write_atomic


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def run_until_killed(code, path):
    """Run code in a process of its own, in which ``die()`` is a SIGKILL."""
    start = "import os, sys; from bids_fil.io.files import *; die = lambda *_: os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", f"{start}\n{code}", path]).returncode == -signal.SIGKILL


@pytest.mark.parametrize(
    ("name", "cause"), [("absent", "no such file"), ("link", "datalad get"), ("", "folder")]
)
def test_paths_without_content_are_refused(tmp_path, name, cause):
    (tmp_path / "link").symlink_to(".git/annex/objects/key")
    with pytest.raises(InputError, match=cause), open_input(tmp_path / name):
        pass


def test_a_link_is_followed_and_a_read_error_names_it(tmp_path):
    (tmp_path / "key").write_bytes(b"content")
    (tmp_path / "link").symlink_to("key")
    with pytest.raises(InputError, match=r"^link: .*disk failed"), open_input(tmp_path / "link") as file:
        assert file.read() == b"content"
        raise OSError(errno.EIO, "disk failed")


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


def test_the_next_write_clears_up_after_a_killed_one(tmp_path):
    run_until_killed("os.fsync = die; write_atomic(sys.argv[1], 'first')", tmp_path / "file")
    (draft,) = names(tmp_path)
    assert draft.startswith(".")
    write_atomic(tmp_path / "file", "second")
    assert names(tmp_path) == ["file"]


def test_a_live_draft_of_another_machine_is_left_until_it_is_old(tmp_path):
    live, old = (tmp_path / f".file.000000-{pid}-0123abcd.part" for pid in (4194303, 4194302))
    live.touch()
    old.touch()
    os.utime(old, (0, live.stat().st_mtime - 3600))
    write_atomic(tmp_path / "file", "new")
    assert names(tmp_path) == [live.name, "file"]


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
    run_until_killed("with atomic_directory(sys.argv[1]) as new: (new / 'killed').touch(); die()", model)
    assert names(model) == ["old"]
    with atomic_directory(model) as folder:
        (folder / "new").touch()
    assert names(model) == ["new"] and names(tmp_path) == ["model"]


def test_an_overtaken_writer_does_not_publish_half_a_folder(tmp_path):
    model = tmp_path / "model"
    with pytest.raises(FileNotFoundError), atomic_directory(model) as slow:
        write_atomic(slow / "first half", "")
        with atomic_directory(model) as fast:
            write_atomic(fast / "whole", "")
        write_atomic(slow / "second half", "")
    assert names(model) == ["whole"] and names(tmp_path) == ["model"]
