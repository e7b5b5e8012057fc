import gzip

import pytest

from torchdiva.io import textfiles
from torchdiva.io.textfiles import TextError, numbered_lines, read_text


def test_lines_keep_their_numbers():
    assert numbered_lines("\n a b \n\t\n\nc\nd") == [(2, "a b"), (5, "c"), (6, "d")]


@pytest.mark.wide
def test_a_small_file_that_unpacks_to_gigabytes_is_refused(tmp_path):
    (tmp_path / "list.gz").write_bytes(gzip.compress(b"\n" * 2**20) * 4096)
    with pytest.raises(TextError, match=r"list\.gz unpacks to over 256 MiB"):
        read_text(tmp_path / "list.gz")


def test_a_list_of_any_size_unpacks_if_it_is_packed_like_a_real_one(tmp_path, monkeypatch):
    monkeypatch.setattr(textfiles, "_MAX_UNPACKED_BYTES", 1000)
    text = "".join(f"id{i} /corpus/audio/train/id{i}.wav\n" for i in range(2000))
    (tmp_path / "list.gz").write_bytes(gzip.compress(text.encode()))
    assert read_text(tmp_path / "list.gz") == text
