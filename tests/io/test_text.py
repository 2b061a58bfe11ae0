import random

import pytest

from jaxepi.errors import InputError
from jaxepi.io.text import EncodingGuessWarning, decode, read_text

TEXT = "site,n\nSão Tomé,12\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_recognised(tmp_path, encoding, ending, mark):
    path = tmp_path / "sites.csv"
    path.write_bytes((mark + TEXT.replace("\n", ending)).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.filterwarnings("ignore::jaxepi.io.text.EncodingGuessWarning")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "cp1252"])
def test_short_tables_that_look_like_no_prose_are_read(encoding):
    rng = random.Random(0)
    for _ in range(50):
        cells = rng.choices(["€", "ÉÉÉ", "“x”", "§§", "±2", "µg/l", "Øst", "0.31", "306"], k=3)
        text = "site,n,k\n" + ",".join(cells) + "\n"
        assert decode(text.encode(encoding), "a table") == text


def test_a_guessed_code_page_is_reported_and_can_be_named(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(EncodingGuessWarning, match='line 2 has "São"'):
        assert read_text(path) == TEXT
    path.write_bytes("Łódź".encode("cp1250"))
    assert read_text(path, "cp1250") == "Łódź"
    with pytest.raises(InputError, match="is not utf-8 text"):
        read_text(path, "utf-8")
    with pytest.raises(InputError, match="not an encoding"):
        read_text(path, "polish")


def test_what_is_not_a_text_file_is_refused_by_name(tmp_path):
    (tmp_path / "plot.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    (tmp_path / "runs").mkdir()
    for name, reason in [("plot.png", "binary"), ("runs", "folder"), ("absent", "no such file")]:
        with pytest.raises(InputError, match=f"{name}.*{reason}"):
            read_text(tmp_path / name)
