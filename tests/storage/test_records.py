import io
import json
import random
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from storage.errors import InputError
from storage.records import DOCUMENT, Record, pack, unpack
from storage.schemas.formats import reading


def pair_of(left, right):
    return Record("Pair", {"left": left, "right": right})


def dump(tree, compress=False):
    return pack(tree, 1, 2**20, compress)


def load(data, name="it"):
    with reading(name, "record"):
        return unpack(data, 1, 2**20)[0]


def described(value):
    """Equal only where types, shapes and bits are."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, Record):
        return value.kind, described(value.fields)
    if isinstance(value, dict):
        return dict, [(key, described(part)) for key, part in value.items()]
    if isinstance(value, list | tuple):
        return type(value), [described(part) for part in value]
    return type(value), repr(value)


dtypes = st.sampled_from(["?", "u1", "i8", "u8", "f4", "f8"]).map(np.dtype)
tables = arrays.arrays(dtypes, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
leaves = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.text(), dtypes.flatmap(arrays.from_dtype), tables
)
values = st.recursive(
    leaves | tables.map(np.transpose),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.tuples(inner, inner),
        st.dictionaries(st.sampled_from(["array", "float", "dict", "é"]), inner),
        st.builds(pair_of, inner, inner),
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(values, st.booleans())
def test_values_come_back_exactly_and_give_the_same_bytes(value, compress):
    data = dump(value, compress)
    assert described(load(data)) == described(value)
    assert dump(load(data), compress) == data


def test_bytes_do_not_depend_on_the_clock_or_the_layout(monkeypatch):
    table = np.arange(6.0).reshape(2, 3)
    data = dump(table)
    monkeypatch.setattr("time.time", lambda: 4e9)
    assert dump(np.asfortranarray(table)) == data


def test_shared_parts_are_stored_once_and_come_back_shared_and_writable():
    table = np.zeros(100_000)
    pair = pair_of(table, table)
    data = dump([pair, {"again": pair}])
    first, rest = load(data)
    assert len(dump(pair, compress=True)) < table.nbytes / 50 < len(data) < 1.1 * table.nbytes
    assert first is rest["again"]
    assert first.fields["left"] is first.fields["right"]
    assert first.fields["left"].flags.writeable


def archive(document, **members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        for name, data in {DOCUMENT: json.dumps({"format_version": 1, "objects": []} | document), **members}.items():
            file.writestr(name, data)
    return buffer.getvalue()


def test_a_newer_format_is_named():
    with pytest.raises(InputError, match="policy.zip needs a newer basecamp-dist.*version 2"):
        load(archive({"format_version": 2}), name="policy.zip")


@pytest.mark.parametrize("header", [{"descr": "|O", "shape": (1,)}, {"descr": "<f8", "shape": (10**13,)}])
def test_pickled_or_oversized_arrays_are_refused(header):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, header | {"fortran_order": False})
    with pytest.raises(InputError, match="damaged"):
        load(archive({"value": {"array": 0}}, **{"0.npy": buffer.getvalue() + bytes(8)}))


@pytest.mark.parametrize("value", [{1: 2}, {3}, np.array([None]), Record, b"bytes"])
def test_what_cannot_be_stored_is_refused(value):
    with pytest.raises(TypeError, match="cannot hold"):
        dump(value)


@pytest.mark.parametrize("compress", [False, True])
def test_damage_is_an_input_error_or_harmless(compress):
    value, draw, refused = pair_of(np.arange(50), {"a": (1.5, "text")}), random.Random(0), 0
    data = dump(value, compress)
    for position in range(len(data)):
        flipped = data[:position] + bytes([data[position] ^ draw.randrange(1, 256)]) + data[position + 1 :]
        for damaged in (data[:position], flipped):
            try:
                assert described(load(damaged)) == described(value)
            except InputError:
                refused += 1
    assert refused > 1.5 * len(data)
