"""Reads a model that was saved with `numpy.savez`."""

from __future__ import annotations

import logging
import math
import sys
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from basecamp_dist.problems.limits import check_limit
from basecamp_dist.problems.models.tabular import NAME_KEYS, TabularModel
from basecamp_dist.problems.names import printable, quoted, suggestion
from storage.errors import InputError

REQUIRED = ("start", "transition", "observation", "reward")
OPTIONAL = ("discount", "horizon", "outcome_reward", *NAME_KEYS)

log = logging.getLogger("basecamp_dist")


def read_npz(path: Path) -> TabularModel:
    try:
        return TabularModel(**_read_arrays(path))
    except InputError as error:
        raise InputError(f"{printable(str(path))}: {error}") from None


def _read_arrays(path: Path) -> dict[str, Any]:
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        cause = "is not an .npz archive, or is cut short" if path.stat().st_size else "is empty"
        raise InputError(f"the file {cause}; write it with numpy.savez") from None
    with archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        others = [key for key in members if key not in REQUIRED + OPTIONAL]
        for key in REQUIRED:
            if key not in members and not (key == "reward" and "outcome_reward" in members):
                found = ", ".join(map(quoted, list(members)[:10])) or "nothing"
                raise InputError(f"the key {key!r} is missing; a model needs {', '.join(REQUIRED)}, and it has {found}")
        for key in others:
            if "discount" not in members and (key.lower() == "gamma" or suggestion(key, ["discount"])):
                raise InputError(f"unknown key {quoted(key)}; did you mean 'discount'?")
        if others:
            unused = ", ".join(map(quoted, others[:10]))
            if len(others) > 10:
                unused += f" and {len(others) - 10:,} more"
            absent = [key for key in REQUIRED + OPTIONAL if key not in members]
            hint = "".join({suggestion(key, absent): None for key in others[:10]})
            log.warning("%s: not used, since a model has no such key: %s%s", printable(str(path)), unused, hint)
        return {key: _read_array(archive, member, key) for key, member in members.items() if key not in others}


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, key: str) -> Any:
    check_limit("bytes", member.file_size, key)
    try:
        with archive.open(member) as stream:
            _check_header(stream, member.file_size)
            stream.seek(0)
            array = np.lib.format.read_array(stream, allow_pickle=False)
        if (
            array.dtype.kind == "U"
            and (np.frombuffer(array.tobytes(), f"{array.dtype.str[0]}u4") > sys.maxunicode).any()
        ):
            raise ValueError("its text is not Unicode")
        return array
    except Exception as error:  # zipfile, its codecs and NumPy's header parser each raise their own types.
        if "allow_pickle" in str(error):
            raise InputError(
                f"{key} is an object array, which is never unpickled; save a rectangular array of plain values"
            ) from None
        raise InputError(f"{key} is damaged: {printable(str(error)[:200])}") from None


def _check_header(stream: IO[bytes], size: int) -> None:
    """Refuse a header that declares more than `size` bytes, since NumPy allocates them before it reads any data."""
    is_version_1 = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0)(
        stream
    )
    if not dtype.hasobject and math.prod(max(length, 1) for length in shape) * max(dtype.itemsize, 1) > size:
        raise ValueError(f"it is too short for its shape {shape} and type {dtype}")
