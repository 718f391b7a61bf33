"""Reads a model file, which may be compressed, in any of the encodings that editors save text in."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from contextlib import suppress
from pathlib import Path

from basecamp_dist.problems.names import printable
from storage.errors import InputError

SUFFIXES = (".pomdp", ".pomdpx", ".pomdp.gz", ".pomdpx.gz", ".npz")
MAX_UNPACKED = 500_000_000  # A gzip file may unpack to at most this many bytes.
_BYTE_ORDER_MARKS = (  # UTF-32 comes first, because its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def stem(name: str) -> str:
    """Return the name without a model file's suffix."""
    return next((name[: -len(suffix)] for suffix in SUFFIXES if name.lower().endswith(suffix)), name)


def read_bytes(path: Path, most: int) -> bytes:
    """Read a file, and unpack it if it is gzip, whatever its name. More than `most` bytes are refused."""
    name = printable(str(path))
    if (size := path.stat().st_size) > most:
        raise InputError(f"{name} has {size:,} bytes; the limit is {most:,}")
    if path.is_char_device():
        raise InputError(f"{name} is a device, not a file")
    return unpacked(path.read_bytes(), name, min(most, MAX_UNPACKED))


def unpacked(data: bytes, name: str, most: int) -> bytes:
    """Decompress gzip data of at most `most` bytes. Other data is returned as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            if file.seek(most + 1) > most:  # Seeking measures the size without holding the data in memory.
                raise InputError(f"{name} has more than {most:,} bytes once unpacked, which is the limit")
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file: {error}") from None


def narrowed(data: bytes) -> bytes:
    """Convert UTF-16 and UTF-32 to UTF-8, remove any byte-order mark, and end every line with a line feed."""
    wide = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    # Without a mark, UTF-16 is recognised by its zeros: most high bytes are zero, and few low bytes are.
    opening = data[:400]
    for codec, high_bytes in (("utf-16-le", opening[1::2]), ("utf-16-be", opening[::2])):
        if not wide and 2 * high_bytes.count(0) > len(high_bytes) and opening.count(0) < 1.2 * high_bytes.count(0):
            wide = codec
    if wide:
        data = data.decode(wide, errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\r\r\n", b"\n")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def decoded(data: bytes, declared: str = "cp1252") -> str:
    """Decode as UTF-8 if that is valid, and otherwise in the declared encoding.

    UTF-8 comes first because an editor that changes a file's encoding does not update its declaration.
    """
    for codec in ("utf-8", declared, "cp1252"):
        with suppress(ValueError, LookupError):
            return data.decode(codec)
    return data.decode("latin-1")
