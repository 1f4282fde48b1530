"""Records: immutable results that can be measured, hashed and written without pickle.

A *value* is None, a bool, int, float, complex, str or bytes, a NumPy array or scalar, a SciPy CSR
matrix or array, a record, or a tuple, list or dict of values. docs/store.md gives their encoding.
"""

import dataclasses
import hashlib
import struct
from collections.abc import Callable
from enum import Enum
from typing import Any, dataclass_transform

import numpy as np
from scipy.sparse import csr_array, csr_matrix

from lmor_fenicsx.errors import LmorError

_CLASSES: dict[str, type] = {}
_FIELDS: dict[type, tuple[str, ...]] = {}
_PLAIN = (type(None), bool, int, float, complex, str, bytes)

RENAMED_FIELDS = {
    "Vectors": {"token": "content_hash"},
    "Projection": {"token": "content_hash"},
}
"""By class, the present name of each field that older stores hold under another."""


class UnknownRecord(LmorError):
    """An intact encoding names a record class, or fields, that this program does not have."""


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(dataclasses.field,))
def record[T](cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass, compared by identity, that a store can hold.

    On disk it goes by its bare name, so that it can move between modules. Fields with `init=False`
    and cached properties are not stored, hashed or measured.
    """
    other = _CLASSES.get(cls.__name__, cls)
    if (other.__module__, other.__qualname__) != (cls.__module__, cls.__qualname__):
        raise LmorError(
            f"{other.__module__} already has a record named {cls.__name__}; choose another name."
        )
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    _CLASSES[cls.__name__] = made
    _FIELDS[made] = tuple(field.name for field in dataclasses.fields(made) if field.init)
    return cls


def is_record(value: Any) -> bool:
    """Whether the value is an instance of a class made by `record`."""
    return type(value) in _FIELDS


def nbytes(value: Any) -> int:
    """The bytes of data in a value, without Python's overhead. A shared part counts once."""
    seen: set[int] = set()

    def measure(part: Any) -> int:
        if isinstance(part, np.generic):
            return _checked(part).nbytes
        if isinstance(part, _PLAIN):
            return len(part) if isinstance(part, str | bytes) else 8
        if id(part) in seen:
            return 0
        seen.add(id(part))
        if isinstance(part, np.ndarray):
            return _checked(part).nbytes
        if isinstance(part, csr_array | csr_matrix):
            return part.data.nbytes + part.indices.nbytes + part.indptr.nbytes
        if isinstance(part, tuple | list):
            return sum(map(measure, part))
        if isinstance(part, dict):
            return sum(map(measure, part)) + sum(map(measure, part.values()))
        return sum(map(measure, _fields(part).values()))

    return measure(value)


def digest(*parts: Any) -> str:
    """A 128-bit hash of values, as 32 hex digits, the same in every process and on every machine.

    Types, shapes and nesting count: 1, 1.0, True, (1,) and [1] all differ, and so do int32 and
    int64 arrays. Floats count by their bits, so 0.0 and -0.0 differ. Storage does not count: memory
    layout, byte order, the order of a dict, a CSR matrix's index type and order within rows, and
    whether a scalar is NumPy's or Python's.
    """
    # With the SHA instructions of current processors, this is the fastest hash in hashlib.
    state = hashlib.sha256()
    _feed(parts, state.update)
    return state.hexdigest()[:32]


def _feed(value: Any, update: Callable[[Any], None]) -> None:
    """Write a prefix-free serialization: each value starts with its type and its length."""
    if isinstance(value, np.generic):
        value = _checked(value).item()
    if isinstance(value, str):
        text = value.encode("utf-8", "surrogatepass")
        update(b"s%d:%b" % (len(text), text))
    elif isinstance(value, np.ndarray):
        array = _little_endian(value)
        update(f"a{array.dtype.str}{array.shape}:".encode())
        update(_raw(array))
    elif isinstance(value, tuple | list):
        update(b"%b%d:" % (b"t" if isinstance(value, tuple) else b"l", len(value)))
        for item in value:
            _feed(item, update)
    elif value is None or isinstance(value, bool):
        update({None: b"N", True: b"T", False: b"F"}[value])
    elif isinstance(value, int):
        update(b"i%x:" % value)
    elif isinstance(value, float):
        update(struct.pack("<cd", b"f", value))
    elif isinstance(value, complex):
        update(struct.pack("<cdd", b"c", value.real, value.imag))
    elif isinstance(value, bytes):
        update(b"b%d:" % len(value))
        update(value)
    elif isinstance(value, dict):
        update(b"d%d:" % len(value))
        for key in sorted(value, key=digest):
            _feed((key, value[key]), update)
    elif isinstance(value, csr_array | csr_matrix):
        if not value.has_canonical_format:
            value = value.copy()
            value.sum_duplicates()
        update(b"m")
        indices = value.indices[: value.nnz].astype(np.int64)
        _feed(
            (value.shape, value.indptr.astype(np.int64), indices, value.data[: value.nnz]), update
        )
    else:
        update(b"r")
        _feed((type(value).__name__, tuple(_fields(value).items())), update)


def encode(value: Any) -> tuple[Any, list[memoryview]]:
    """Split a value into a tree that JSON can hold and the buffers that it refers to by index."""
    buffers: list[memoryview] = []

    def attach(data: memoryview) -> int:
        buffers.append(data)
        return len(buffers) - 1

    def tree(part: Any) -> Any:
        if isinstance(part, Enum) or (isinstance(part, tuple) and type(part) is not tuple):
            raise LmorError(
                f"A {type(part).__name__} would come back from disk without its class. Store its "
                "plain value, or make it a @record."
            )
        if isinstance(part, np.generic):
            return {"scalar": tree(np.asarray(part))}
        if part is None or isinstance(part, bool | int | str):
            return part
        if isinstance(part, float):
            return {"float": part.hex()}
        if isinstance(part, complex):
            return {"complex": [part.real.hex(), part.imag.hex()]}
        if isinstance(part, bytes):
            return {"bytes": attach(memoryview(part))}
        if isinstance(part, np.ndarray):
            # The layout is kept because BLAS rounds differently on a transposed one.
            array = _little_endian(part)
            order = "F" if np.isfortran(array) else "C"
            buffer = attach(_raw(array.T if order == "F" else array))
            layout = {"dtype": array.dtype.str, "shape": list(array.shape), "order": order}
            return {"array": {**layout, "buffer": buffer}}
        if isinstance(part, csr_array | csr_matrix):
            arrays = {name: tree(getattr(part, name)) for name in ("data", "indices", "indptr")}
            kind = "csr_array" if isinstance(part, csr_array) else "csr_matrix"
            return {kind: {"shape": [int(extent) for extent in part.shape], **arrays}}
        if isinstance(part, tuple | list):
            return {"tuple" if isinstance(part, tuple) else "list": [tree(item) for item in part]}
        if isinstance(part, dict):
            return {"dict": [[tree(key), tree(item)] for key, item in part.items()]}
        fields = {name: tree(item) for name, item in _fields(part).items()}
        return {"record": {"name": type(part).__name__, "fields": fields}}

    return tree(value), buffers


def decode(tree: Any, buffers: list[memoryview]) -> Any:
    """The inverse of `encode`. Arrays own their data; no class is made but registered records.

    Raises:
        UnknownRecord: If no record class has the name and the fields that the tree gives.
    """
    if not isinstance(tree, dict):
        return tree
    ((kind, body),) = tree.items()
    match kind:
        case "float":
            return float.fromhex(body)
        case "complex":
            return complex(*map(float.fromhex, body))
        case "bytes":
            return bytes(buffers[body])
        case "scalar":
            return decode(body, buffers)[()]
        case "array":
            flat = _checked(np.frombuffer(buffers[body["buffer"]], np.dtype(body["dtype"])))
            return flat.reshape(body["shape"], order=body["order"]).copy(order=body["order"])
        case "csr_array" | "csr_matrix":
            arrays = tuple(decode(body[name], buffers) for name in ("data", "indices", "indptr"))
            matrix = csr_array if kind == "csr_array" else csr_matrix
            return matrix(arrays, shape=tuple(body["shape"]))
        case "tuple" | "list":
            items = [decode(item, buffers) for item in body]
            return tuple(items) if kind == "tuple" else items
        case "dict":
            return {decode(key, buffers): decode(item, buffers) for key, item in body}
        case "record":
            renamed = RENAMED_FIELDS.get(body["name"], {})
            fields = {
                renamed.get(name, name): decode(item, buffers)
                for name, item in body["fields"].items()
            }
            try:
                return _CLASSES[body["name"]](**fields)
            except (KeyError, TypeError) as error:
                raise UnknownRecord(f"No record {body['name']}({', '.join(fields)}).") from error
    raise ValueError(f"unknown kind of value {kind!r}")


def _fields(value: Any) -> dict[str, Any]:
    if not is_record(value):
        raise LmorError(
            f"A {type(value).__name__} cannot be stored or hashed. Use numbers, strings, bytes, "
            "NumPy arrays, CSR matrices, tuples, lists, dicts or classes marked with @record."
        )
    return {name: getattr(value, name) for name in _FIELDS[type(value)]}


def _checked[A: np.ndarray | np.generic](array: A) -> A:
    """Refuse arrays whose bytes are not their meaning: pointers, padding, masks."""
    dtype = array.dtype
    if dtype.kind not in "biufcSU" or dtype.char in "gG" or isinstance(array, np.ma.MaskedArray):
        raise LmorError(
            f"A {type(array).__name__} of dtype {dtype} cannot be stored or hashed. Use a plain "
            "array of booleans, strings, or numbers up to double precision."
        )
    return array


def _little_endian(array: np.ndarray) -> np.ndarray:
    return np.asarray(_checked(array), dtype=array.dtype.newbyteorder("<"))


def _raw(array: np.ndarray) -> memoryview:
    """An array's bytes in row-major order; a copy only if it is not laid out so."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
