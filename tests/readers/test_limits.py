import gzip
import tracemalloc

import pytest

from daif_sc.readers.cellranger import read_run
from daif_sc.readers.limits import MB, Limits, read_bytes
from daif_sc.readers.table import Dialect, read_table
from daif_sc.runtime.errors import InputError

BANNER = b"%%MatrixMarket matrix coordinate integer general\n"
FILES = {"matrix.mtx": BANNER + b"2 2 1\n1 2 5\n", "barcodes.tsv": b"A\nC\n", "features.tsv": b"e\tx\nf\ty\n"}


def endless(piece, start=b""):
    """A small gzip file that unpacks to 2 GB."""
    return gzip.compress(start) + gzip.compress(piece * (MB // len(piece))) * 2048


def folder(root, changes):
    for name, content in (FILES | changes).items():
        (root / name).write_bytes(content)
    return root


@pytest.mark.parametrize(
    ("piece", "message"), [(b"1,", "line 2 is longer than 128 MB"), (b"\n", "more than 20,000,000 lines")]
)
def test_an_endless_table_is_refused_with_little_memory(save, piece, message):
    path = save(endless(piece, b"id,a\n"))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_table(path, Dialect())
        assert tracemalloc.get_traced_memory()[1] < 20 * MB
    finally:
        tracemalloc.stop()


def test_too_many_fields_are_refused(save):
    with pytest.raises(InputError, match="line 1 has more than 5,000,000 fields"):
        read_table(save(b"1," * 5_000_001), Dialect())


@pytest.mark.parametrize("end", [b"\n", b"\r", b"\r\n"])
def test_the_limits_are_exact_across_blocks(save, end):
    content, limits = (b"x" * 2 * MB + end) * 3, Limits("a test", 2 * MB, 3, 7 * MB)
    assert read_bytes(save(content), limits) == content
    for tighter, value in ("line_bytes", 2 * MB - 1), ("lines", 2), ("total_bytes", 6 * MB):
        with pytest.raises(InputError, match="the limit for a test"):
            read_bytes(save(content), limits._replace(**{tighter: value}))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("barcodes.tsv", endless(b"A"), r"barcodes\.tsv, line 1 is longer than 1 MB"),
        ("features.tsv", endless(b"A\t"), r"features\.tsv, line 1 is longer than 1 MB"),
        ("features.tsv", b"e\tx\tPeaks\nf\ty\n", "the line of 'f' lacks"),
        ("features.tsv", b"", "is empty"),
        ("matrix.mtx", endless(b"1", BANNER + b"2 2 1\n1 1 "), r"matrix\.mtx, line 3 is longer than 1 MB"),
        ("matrix.mtx", endless(b"\n", BANNER + b"2 2 1\n"), "lines, the limit for a matrix of 1 entries"),
        ("matrix.mtx", BANNER + b"2 90000000000 1\n1 1 1\n", r"90000000000 cells.*barcodes\.tsv lists 2"),
        ("matrix.mtx", BANNER + b"2 2 90000000000\n1 1 1\n", "announces 90,000,000,000 entries"),
        ("matrix.mtx", BANNER + b"2 2 2\n1 1 1\n", "cannot be read.*Truncated"),
        ("matrix.mtx", BANNER + b"2 2 1\n3 1 1\n", "cannot be read.*out of bounds"),
        ("matrix.mtx", BANNER.replace(b"integer", b"complex") + b"2 2 1\n1 1 1 1\n", "complex numbers"),
        ("matrix.mtx", BANNER + b"2 2 1\n1 1 1,5\n", "a comma among its values"),
        ("matrix.mtx", gzip.compress(FILES["matrix.mtx"])[:-9], "incomplete gzip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_matrix_is_refused_by_its_cause(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read_run(folder(tmp_path, {name: content}))


def test_a_header_that_asks_for_all_memory_is_named(tmp_path):
    names = "\n".join(map(str, range(300_000))).encode()
    changes = {
        "matrix.mtx": BANNER + b"300000 300000 90000000000\n1 1 1\n",
        "barcodes.tsv": names,
        "features.tsv": names,
    }
    with pytest.raises(InputError, match=r"but the file has 3 lines|Truncated"):
        read_run(folder(tmp_path, changes))


def test_fractions_under_a_header_of_integers_are_kept(tmp_path):
    matrix = BANNER + b'%metadata_json: {"a": 1, "b": 2}\n2 2 2\n1 1 1.5\n2 2 1e3\n'
    assert read_run(folder(tmp_path, {"matrix.mtx": matrix}))["rna"].X.toarray().tolist() == [[1.5, 0], [0, 1000]]
