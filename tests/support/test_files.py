"""Reading the files that users give us, and writing files for them."""

import pytest

from worldviews.errors import ModelError
from worldviews.support.files import atomic_write, read_text


@pytest.mark.parametrize(
    "data",
    [
        b"a\nb\n\xff",
        b"a\rb\r\xff",
        b"a\r\nb\r\n\xff",
        "a\nb\n".encode("utf-8-sig") + b"\xff",
        "\u4e0a\nb\n".encode("utf-16") + b"\xdc\xdc",  # one byte of U+4E0A is that of a line feed
        "a\nb\n".encode("utf-16-be") + b"\xdc\xdc",
        "a\nb\n".encode("utf-32") + b"\xff\xff\xff\xff",
    ],
)
def test_an_undecodable_byte_is_reported_on_its_own_line(tmp_path, data):
    path = tmp_path / "model.toml"
    path.write_bytes(data)
    with pytest.raises(ModelError, match="line 3 is not UTF-8"):
        read_text(path, limit=1000)


def test_a_name_near_the_limit_of_255_bytes_can_be_written(tmp_path):
    path = tmp_path / ("表" * 82 + ".csv")  # 250 bytes
    with atomic_write(path) as file:
        file.write("a\n")
    assert path.read_text() == "a\n"
    assert list(tmp_path.iterdir()) == [path]
