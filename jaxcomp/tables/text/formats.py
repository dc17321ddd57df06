"""Tells text, compressed or not, from the other kinds of file that tables come in."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

COMPRESSORS: dict[str, Callable[..., Any]] = {
    ".gz": lambda file, mode: gzip.GzipFile("", mode, 6, file, mtime=0),
    ".bz2": bz2.BZ2File,
    ".xz": lzma.LZMAFile,
}
_COMPRESSED = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh[1-9]1AY&SY", ".xz": rb"\xfd7zXZ\0"}
# What each is called, how it starts, and its usual suffixes.
_NOT_CSV = [
    ("a spreadsheet or a zip archive", rb"PK\x03\x04", "xlsx xlsm xlsb xltx ods numbers docx zip npz"),
    ("an Excel workbook", rb"\xd0\xcf\x11\xe0", "xls"),
    ("a Parquet file", rb"PAR1\x15", "parquet pq"),
    ("an Arrow file", rb"ARROW1\0", "arrow feather"),
    ("a NumPy file", rb"\x93NUMPY", "npy"),
    ("an HDF5 or MATLAB file", rb"\x89HDF|MATLAB \d", "h5 hdf5 hdf nc mat"),
    ("a database", rb"SQLite format 3", "sqlite sqlite3 db duckdb"),
    ("a pickle", rb"\x80[\x04\x05]\x95", "pkl pickle"),
    ("a statistics package's own file", rb"\$FL[23]@|<stata_dta>|RD[AX]\d\n|X\n\0", "sav dta sas7bdat rds rda rdata"),
    ("an archive", rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]", "zst 7z rar tar tgz"),
    ("a PDF document", rb"%PDF-", "pdf"),
    ("JSON", rb'\s*(\[\s*[\[{]|\{\s*")', "json jsonl ndjson"),
    ("HTML or XML", rb"(?i)\s*<(\?xml|!doctype|html|table)", "html htm xml"),
]
HEAD_BYTES = 512


def unpacked(data: bytes, limit: float) -> bytes:
    """The text in a file, of which it stops unpacking once there is more than `limit`."""
    if suffix := next((suffix for suffix, start in _COMPRESSED.items() if re.match(start, data)), None):
        text = bytearray()
        try:
            with COMPRESSORS[suffix](io.BytesIO(data), "rb") as stream:
                while len(text) <= limit and (block := stream.read(1 << 24)):
                    text += block
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"The {suffix} file is cut off or damaged ({error}). Get it again.") from None
        data = bytes(text)
    if kind := _kind_of_content(data[:HEAD_BYTES]):
        raise ValueError(
            f"The file is {kind}, not delimited text. Save it as CSV first, or load it in Python for jaxcomp.impute."
        )
    return data


def packing(file: BinaryIO, path: Path) -> contextlib.AbstractContextManager[BinaryIO]:
    """Compresses what is written, if the name says so."""
    compressor = COMPRESSORS.get(path.suffix.lower())
    return io.BufferedWriter(compressor(file, "wb")) if compressor else contextlib.nullcontext(file)


def require_text_name(path: Path) -> None:
    """Text under such a name would not open, and in the place of such a file it would destroy it."""
    suffix = (path.with_suffix("") if path.suffix.lower() in COMPRESSORS else path).suffix.lower()[1:]
    kind = next((kind for kind, _, suffixes in _NOT_CSV if suffix in suffixes.split()), None)
    if kind is None and path.is_file():
        with open(path, "rb") as file:
            kind = _kind_of_content(file.read(HEAD_BYTES))
    if kind:
        raise ValueError(f"{path} names {kind}, but fill writes delimited text. Choose a new name that ends in .csv.")


def _kind_of_content(head: bytes) -> str | None:
    return next((kind for kind, start, _ in _NOT_CSV if re.match(start, head)), None)
