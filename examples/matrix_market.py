"""Read a Matrix Market file with `scipy.io.mmread`, and guard against what that misreads.

It stops in silence at the first character of a number that it does not know. So it reads 1.25D+03
and 1,25 as 1.25 and 1. It also doubles a symmetric matrix whose file holds both triangles.
"""

import bz2
import gzip
import io
import re
import zlib
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

OPENERS = {".gz": gzip.open, ".bz2": bz2.open}
HEADER = re.compile(rb"\s*%+matrixmarket(.*\n)((?:\s*%.*\n)*\s*[^%\s].*\n)", re.IGNORECASE)
NUMBER = rb"-?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
FORTRAN_EXPONENT = re.compile(rb"(?<=[\d.])(?:[dDqQ]|(?=[+-]\d{3}\s))")  # 1.25D+03, or .125+004
COMMENT_OR_PLUS = re.compile(rb"%.*|(?<!\S)\+(?=[\d.])")


def read(path: str | Path) -> scipy.sparse.coo_array:
    """The matrix in a file. One that is named *.gz or *.bz2 is decompressed."""
    try:
        # Only comments hold anything but ASCII, so their code page does not matter.
        opener = OPENERS.get(Path(path).suffix, open)
        with opener(path, "rt", encoding="utf-8-sig", errors="replace") as file:
            text = file.read()
        return _parse(text.encode() + b"\n")  # mmread can crash on a last line with no end
    except (EOFError, zlib.error):
        raise ValueError(f"{path}: the compressed file is cut short; fetch it again.") from None
    except (ValueError, OverflowError, MemoryError) as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(content: bytes) -> scipy.sparse.coo_array:
    if not (found := HEADER.match(content)):
        raise ValueError(
            'it must start with a line like "%%MatrixMarket matrix coordinate real symmetric", '
            "and then give the sizes. If it is in UTF-16, save it as UTF-8. If it is an archive, "
            "pass the .mtx file inside."
        )
    # Under "integer", mmread would drop any decimals.
    banner = re.sub(rb"(unsigned-)?integer", b"real", found[1].lower())
    header = b"%%MatrixMarket" + banner + found[2]
    try:
        m, n, count, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(header))
    except ValueError as error:
        raise ValueError(f"correct its banner or its line of sizes. {error}") from None
    if min(m, n) < 1 or (symmetry != "general" and m != n):
        raise ValueError(f"a {symmetry} matrix cannot be {m} × {n}; correct the sizes.")

    indices = 2 if layout == "coordinate" else 0
    values = {"pattern": 0, "complex": 2}.get(field, 1)
    body = _respelled(content[found.end() :], indices, values, found[0].count(b"\n") + 1)
    if layout == "array":
        triangle = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
        if len(body.split()) < values * (count if symmetry == "general" else triangle):
            raise ValueError("it holds fewer entries than its sizes promise: it is cut short.")
    matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(header + body)))
    if layout == "coordinate" and symmetry != "general":
        _refuse_both_triangles(matrix.row[:count], matrix.col[:count], n)  # their mirrors follow
    return matrix


def _respelled(body: bytes, indices: int, values: int, first_line: int) -> bytes:
    """The entries as mmread spells them, if each has so many indices and values."""
    entry = rb"[ \t]+".join([rb"\d+"] * indices + [NUMBER] * values)
    is_plain = re.compile(rb"[ \t]*(%b)?[ \t]*\n" % entry).fullmatch
    # With 0 for every digit, even a long file has few different lines.
    if all(map(is_plain, set(io.BytesIO(body.translate(DIGITS_TO_ZERO))))):
        return body
    body = FORTRAN_EXPONENT.sub(b"e", COMMENT_OR_PLUS.sub(b"", body))
    for number, line in enumerate(io.BytesIO(body), first_line):
        if not is_plain(line):
            cure = "Correct the line or the banner; or the file may be cut short."
            if b"," in line:
                cure = "Write a point for a decimal comma, and spaces between numbers."
            raise ValueError(
                f"line {number}, {line.decode().strip()!a:.80}, must hold {indices} whole indices "
                f"and {values} finite number(s). {cure}"
            )
    return body


def _refuse_both_triangles(rows: np.ndarray, columns: np.ndarray, n: int) -> None:
    if not ((rows < columns).any() and (rows > columns).any()):
        return
    pairs = np.maximum(rows, columns).astype(np.int64) * n + np.minimum(rows, columns)
    if (doubled := np.intersect1d(pairs[rows < columns], pairs[rows > columns])).size:
        i, j = (int(index) + 1 for index in divmod(doubled[0], n))
        raise ValueError(
            f"its banner promises one triangle, but it holds both ({i}, {j}) and ({j}, {i}). Keep "
            'one triangle, or write "general" in the banner.'
        )
