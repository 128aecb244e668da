"""The demo's reader, on files as people save them."""

import bz2
import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matrix_market import read

CLEAN = (
    "%%MatrixMarket matrix coordinate real symmetric\n% é\n2 2 3\n1 1 1.25e+03\n2 1 -0.5\n2 2 4\n"
)
MATRIX = [[1250, -0.5], [-0.5, 4]]


@pytest.fixture
def parse(tmp_path):
    def from_content(content, name="matrix.mtx"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path).toarray()

    return from_content


def test_every_spelling_of_the_same_file(parse):
    encodings = ("utf-8-sig", "cp1252")
    spellings = ("1.25D+03", "1.25q3", "+1250.", ".125+004", "1250.+000", "12500.-001")
    for content in [
        *(CLEAN.encode(encoding) for encoding in encodings),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", " \n\n")),
        *(CLEAN.replace("1.25e+03", word) for word in spellings),
        CLEAN.replace("real", "integer"),
        CLEAN.replace("2 1 -0.5", "% above\n1 2 -0.5 % the diagonal"),
        CLEAN.upper(),
        "\n" + CLEAN,
        CLEAN[:-1] + " ",
        CLEAN.replace("2 1 ", "1\t2\t"),
    ]:
        np.testing.assert_array_equal(parse(content), MATRIX, repr(content))


@pytest.mark.parametrize(("module", "name"), [(gzip, "matrix.mtx.gz"), (bz2, "matrix.mtx.bz2")])
def test_a_compressed_file(parse, module, name):
    packed = module.compress(CLEAN.encode())
    np.testing.assert_array_equal(parse(packed, name), MATRIX)
    with pytest.raises(ValueError, match="cut short"):
        parse(packed[:-12], name)


def test_every_layout_that_scipy_writes(parse):
    real, imag = np.random.default_rng(0).integers(-9, 9, (2, 4, 4))
    whole = real + 1j * imag
    for matrix in (real[:3], real / 4 + real.T / 4, real - real.T, whole + whole.conj().T):
        for form in (matrix, scipy.sparse.coo_array(matrix)):
            scipy.io.mmwrite(file := io.BytesIO(), form)
            np.testing.assert_array_equal(parse(file.getvalue()), matrix)
    pattern = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n"
    np.testing.assert_array_equal(parse(pattern), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("utf-16"), "UTF-16, save it as UTF-8"),
        (CLEAN.replace("-0.5", "-0,5"), "line 5, .*decimal comma"),
        (CLEAN.replace("2 2 3", "2 2 4") + "1 2 -0.5\n", r"one triangle.*both \(2, 1\)"),
        *((CLEAN.replace("-0.5", word), "line 5, .*1 finite") for word in ("nan", "1/2", "1 2")),
        (CLEAN.replace("2 1 ", "2 1.0 "), "line 5, .*whole indices"),
        (CLEAN.replace("real", "pattern"), "line 4, .*0 finite"),
        (CLEAN[:-6], "Truncated"),
        (CLEAN[:-3], "cut short"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "cut short"),
        ("%%MatrixMarket matrix array real general\n0 0\n", "cannot be 0 × 0"),
        (CLEAN + "2 2 1\n", "Line 7: Too many lines"),
        (CLEAN.replace("1 1 1", "0 0 1"), "Line 4.*out of bounds"),
        (CLEAN.replace("real", "quaternion"), "quaternion"),
        ("", "must start with"),
    ],
    ids=range(16),
)
def test_a_faulty_file_names_its_fault(parse, content, message):
    with pytest.raises(ValueError, match=message):
        parse(content)


def test_unsigned_integers_as_scipy_writes_them(tmp_path):
    matrix = np.array([[3, 1], [1, 200]], np.uint64)
    scipy.io.mmwrite(tmp_path / "counts.mtx", scipy.sparse.coo_array(matrix))
    assert "unsigned-integer" in (tmp_path / "counts.mtx").read_text()
    np.testing.assert_array_equal(read(tmp_path / "counts.mtx").toarray(), matrix)
