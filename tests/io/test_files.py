import errno

import pytest

from bids_fil import InputError
from bids_fil.io.files import open_input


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
