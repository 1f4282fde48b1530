"""Records, their size, their digest and their encoding."""

import dataclasses
import hashlib
import json
import struct
import weakref
from collections import namedtuple
from typing import Any

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from scipy.sparse import csc_array, csr_array, csr_matrix

from lmor_fenicsx import LmorError
from lmor_fenicsx.runtime.records import UnknownRecord, decode, digest, encode, nbytes, record


@record
class Couple:
    left: Any
    right: Any = None


@record
class OtherCouple:
    left: Any
    right: Any = None


dtypes = st.sampled_from(["?", "u1", "<i4", "<i8", "<f4", "<f8", "<c16", "<U3"]).map(np.dtype)
arrays = hnp.arrays(dtypes, hnp.array_shapes(min_dims=0, min_side=0, max_side=3))
matrices = hnp.arrays(float, (2, 3), elements=st.sampled_from([0, 1.5]))
keys = st.text(max_size=3) | st.integers() | st.tuples(st.integers(), st.text(max_size=2))
values = st.recursive(
    st.one_of(
        st.none(),
        st.booleans(),
        st.integers(),
        st.floats(),
        st.complex_numbers(),
        st.text(),
        st.binary(),
        dtypes.flatmap(hnp.from_dtype),
        arrays,
        arrays.map(np.transpose),
        matrices.map(csr_array),
        matrices.map(csr_matrix),
    ),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.lists(inner, max_size=3).map(tuple),
        st.dictionaries(keys, inner, max_size=3),
        st.builds(Couple, inner, inner),
    ),
    max_leaves=8,
)


def described(value):
    """Type and content as plain data, to compare without the code under test."""
    if isinstance(value, np.ndarray):
        content = value.dtype, value.shape, np.isfortran(value), value.tobytes()
    elif isinstance(value, csr_array | csr_matrix):
        content = described(value.toarray())
    elif isinstance(value, tuple | list):
        content = [described(item) for item in value]
    elif isinstance(value, dict):
        content = described(list(value.items()))
    elif isinstance(value, Couple):
        content = described(vars(value))
    else:
        content = repr(value)
    return type(value), content


def through_json(value):
    tree, buffers = encode(value)
    text = json.dumps(tree, allow_nan=False)
    return decode(json.loads(text), [memoryview(bytes(buffer)) for buffer in buffers])


@settings(max_examples=200)
@given(values)
def test_values_come_back_as_they_were(value):
    assert described(through_json(value)) == described(value)


def test_decoded_arrays_are_ordinary_arrays():
    array = through_json(np.arange(10, dtype=">f8")[::2])
    assert array.tolist() == [0, 2, 4, 6, 8]
    assert array.flags.writeable and array.flags.owndata and array.dtype == float


def test_a_record_is_frozen_compared_by_identity_and_weakly_referenced():
    couple = Couple(np.ones(3))
    with pytest.raises(dataclasses.FrozenInstanceError):
        couple.left = 2
    assert len({couple, couple, Couple(couple.left)}) == 2
    assert weakref.ref(couple)() is couple


def test_two_records_cannot_share_a_name():
    with pytest.raises(LmorError, match="already has a record named Couple"):
        record(type("Couple", (), {"__module__": "elsewhere"}))


def test_only_known_records_are_made():
    assert decode({"record": {"name": "Couple", "fields": {"left": 1}}}, []).right is None
    for name, fields in [("Path", {}), ("Couple", {}), ("Couple", {"left": 1, "middle": 2})]:
        with pytest.raises(UnknownRecord):
            decode({"record": {"name": name, "fields": fields}}, [])


def test_nbytes_counts_shared_data_once():
    array, matrix = np.zeros(1000), csr_array(np.eye(10))
    assert nbytes(Couple(array, [array, (Couple(array, array),)])) == 8000
    assert nbytes({"ab": matrix}) == 2 + 10 * 8 + 10 * 4 + 11 * 4


def test_different_values_have_different_digests():
    zeros = np.zeros(4)
    different = [
        *[None, False, True, 0, 1, -1, 2**64, 0.0, -0.0, 1.0, 1 + 0j, 1j, "", "1", b"", b"1", "N"],
        *[(), [], {}, (1,), [1], ((1,),), (None,), (1, 2), (2, 1), ((1,), 2), ((1, 2),), (18,)],
        *[
            ("ab", "c"),
            ("a", "bc"),
            {1: 2},
            {2: 1},
            {"1": 2},
            {(1,): 2},
            {1: 2, 3: 4},
            {1: 4, 3: 2},
        ],
        *[zeros, zeros.reshape(2, 2), zeros.view(int), zeros.view(complex), zeros.tobytes()],
        *[np.zeros(()), np.zeros((0, 2)), np.zeros((2, 0)), np.eye(2), np.tri(2), np.tri(2).T],
        *[csr_array(np.eye(2)), csr_array(np.eye(2, 3)), csr_array(np.eye(2)[::-1])],
        *[Couple(1, 2), Couple(2, 1), OtherCouple(1, 2)],
    ]
    digests = {digest(value) for value in different} | {digest(), digest(1, 2)}
    assert len(digests) == len(different) + 2


def test_storage_does_not_change_a_digest():
    array = np.arange(12.0).reshape(3, 4)
    for same in (np.asfortranarray(array), array.astype(">f8"), np.repeat(array, 2, 1)[:, ::2]):
        assert digest(same) == digest(array)
    assert digest({"a": 1, (2, 3): 4}) == digest({(2, 3): 4, "a": 1})
    assert digest(np.int32(3), np.float64(0.5), np.True_) == digest(3, 0.5, True)
    unsorted = csr_array(([2.0, 1.0], np.array([1, 0]), np.array([0, 2])), shape=(1, 2))
    assert digest(unsorted) == digest(csr_matrix([[1.0, 2.0]]))
    assert unsorted.indices.tolist() == [1, 0]


def test_the_digest_is_pinned():
    """If it changed, every store on a user's disk would go stale."""
    stream = (
        b"t7:Ni-1f:s2:\xc3\xa9f" + struct.pack("<d", 0.5) + b"a<i2(2,):\x01\x00\x02\x00"
        b"d1:t2:b1:kl1:T"
        b"rt2:s6:Couplet2:t2:s4:lefti1:t2:s5:rightN"
    )
    found = digest(None, -31, "é", 0.5, np.array([1, 2], np.int16), {b"k": [True]}, Couple(1))
    assert found == hashlib.sha256(stream).hexdigest()[:32]


@pytest.mark.parametrize("function", [digest, encode, nbytes])
@pytest.mark.parametrize(
    "value", [{1}, print, np.array([None]), csc_array(np.eye(2)), np.ma.array([1], mask=[True])]
)
def test_other_values_are_refused(value, function):
    with pytest.raises(LmorError, match="cannot be stored or hashed"):
        function(Couple([value]))


def test_a_named_tuple_is_not_silently_made_plain():
    with pytest.raises(LmorError, match="without its class"):
        encode(namedtuple("Point", "x y")(1, 2))
