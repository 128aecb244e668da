"""Read a Matrix Market file as people save it, or say what is wrong with it.

`scipy.io.mmread` misreads Fortran exponents, decimal commas and doubled triangles in silence.
"""

import bz2
import codecs
import gzip
import re
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse

NUMBERS_IN_A_VALUE = {
    "pattern": 0,
    "integer": 1,
    "unsigned-integer": 1,
    "real": 1,
    "double": 1,
    "complex": 2,
}
MIRRORS = {"symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}
NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|(?<=\d)([+-]\d{3}))?", re.ASCII)
BANNER = "%%MatrixMarket matrix coordinate real symmetric"
Line = tuple[int, list[str]]  # its number, and its words


def read(path: str | Path) -> scipy.sparse.coo_array:
    """The matrix in a file, which may be compressed by gzip or bzip2."""
    try:
        return _parse(_decode(_unpack(Path(path).read_bytes())))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _unpack(data: bytes) -> bytes:
    if data.startswith(b"PK") or data[257:262] == b"ustar":
        raise ValueError("it is an archive; unpack it, and pass the .mtx file inside.")
    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2)):
        if data.startswith(magic):
            try:
                unpacked = module.decompress(data)
            except (EOFError, OSError, ValueError, zlib.error):
                raise ValueError("the compressed file is cut short; fetch it again.") from None
            return _unpack(unpacked)
    return data


def _decode(data: bytes) -> str:
    """Only comments hold anything but ASCII, so their code page does not matter."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    return data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a\0")


def _parse(text: str) -> scipy.sparse.coo_array:
    rows = enumerate(re.split(r"\r*\n|\r", text.lower().replace("\u2212", "-")), 1)
    lines = [(number, row) for number, row in rows if row.strip()]
    layout, field, symmetry = _banner(lines[0][1] if lines else "")
    content = [(number, words) for number, row in lines if (words := row.split("%")[0].split())]
    if not content:
        raise ValueError("the file is cut short before the line with its sizes.")
    indexed = layout == "coordinate"
    m, n, *declared = _whole(_numbers(content[:1], 2 + indexed), content, "a size")[0]
    if min(m, n) < 1 or (symmetry != "general" and m != n):
        raise ValueError(f"line {content[0][0]}: a {symmetry} matrix cannot be {m} × {n}.")
    skipped, body = int(symmetry == "skew-symmetric"), content[1:]
    stored = m * n if symmetry == "general" else n * (n + 1) // 2 - skipped * n
    if len(body) != (count := declared[0] if indexed else stored):
        cause = "it is cut short" if len(body) < count else "correct the sizes or the symmetry"
        raise ValueError(f"the header promises {count} entries, but {len(body)} follow: {cause}.")
    table = _numbers(body, 2 * indexed + NUMBERS_IN_A_VALUE[field])
    parts = table[:, 2 * indexed :]
    if field.endswith("integer"):
        _whole(parts, body, f'under an "{field}" header, a value', 'write "real" in the header')
    values = parts @ [1, 1j] if field == "complex" else parts.prod(axis=1)
    if indexed:
        places = _whole(table[:, :2], body, "an index") - 1
        outside = ((places < 0) | (places >= (m, n))).any(axis=1)
        _refuse(outside, body, f"the indices must run from 1 to {m} and from 1 to {n}.")
        i, j = places.T
    else:
        j, i = (
            np.divmod(np.arange(count), m) if symmetry == "general" else np.triu_indices(n, skipped)
        )
    if symmetry != "general":
        i, j, values = _mirrored(i, j, values, symmetry, body)
    return scipy.sparse.coo_array((values, (i, j)), (m, n))


def _banner(line: str) -> list[str]:
    words = line.strip().lstrip("%").split()
    if words[:2] != ["matrixmarket", "matrix"] or len(words) != 5:
        raise ValueError(f'it must start with a line like "{BANNER}".')
    choices = ("coordinate", "array"), NUMBERS_IN_A_VALUE, ("general", *MIRRORS)
    for word, allowed in zip(words[2:], choices, strict=True):
        if word not in allowed:
            raise ValueError(f'its first line has "{word}"; write one of {", ".join(allowed)}.')
    return words[2:]


def _numbers(lines: list[Line], count: int) -> np.ndarray:
    table = np.empty((len(lines), count))
    for row, (number, words) in zip(table, lines, strict=True):
        if any("," in word for word in words):
            raise ValueError(
                f'line {number} has a comma, in "{" ".join(words)}". Write a point for a decimal '
                "comma, and spaces between numbers."
            )
        if len(words) != count:
            cause = "the file is cut short there, or " * (len(words) < count)
            raise ValueError(
                f"line {number} has {len(words)} numbers where {count} belong: {cause}the header "
                "names the wrong field."
            )
        for k, word in enumerate(words):
            if not (match := NUMBER.fullmatch(word)):
                raise ValueError(f'line {number}: "{word}" is not a finite number; replace it.')
            row[k] = float(f"{match[1]}e{match[2] or match[3] or 0}")
            if np.isinf(row[k]):
                raise ValueError(f'line {number}: "{word}" overflows float64; rescale the matrix.')
    return table


def _whole(table: np.ndarray, lines: list[Line], what: str, cure: str = "correct it") -> np.ndarray:
    _refuse((table != np.round(table)).any(axis=1), lines, f"{what} has decimals; {cure}.")
    return np.clip(table, -(2**62), 2**62).astype(np.int64)


def _mirrored(
    i: np.ndarray, j: np.ndarray, values: np.ndarray, symmetry: str, lines: list[Line]
) -> tuple[np.ndarray, ...]:
    keys, off = (
        np.maximum(i, j) * (max(i.max(initial=0), j.max(initial=0)) + 1) + np.minimum(i, j),
        i != j,
    )
    doubled = (i < j) & np.isin(keys, keys[i > j])
    cure = 'keep one, or write "general" in the header'
    _refuse(doubled, lines, f'a "{symmetry}" file holds one triangle, but this has both; {cure}.')
    if symmetry == "skew-symmetric":
        cure = 'remove it, or give both triangles and write "general" in the header'
        _refuse(
            ~off & (values != 0), lines, f'a "{symmetry}" matrix has 0 on its diagonal; {cure}.'
        )
    mirror = j[off], i[off], MIRRORS[symmetry](values[off])
    return tuple(map(np.concatenate, zip((i, j, values), mirror, strict=True)))


def _refuse(faulty: np.ndarray, lines: list[Line], message: str) -> None:
    if faulty.any():
        number, words = lines[faulty.argmax()]
        raise ValueError(f'line {number}, "{" ".join(words)}": {message}')
