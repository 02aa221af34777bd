"""The bytes in which `sync` carries a state. Nothing is pickled.

A state is one item: a letter, and then what that letter calls for. A count is 4 bytes, and a string
is a count and then that many bytes. Numbers are little-endian.

    N T F   None, True, False
    f       a float, in 8 bytes
    i       an integer: a string, in two's complement, of bit_length // 8 + 1 bytes
    s b     text in UTF-8, or bytes: a string
    l t     a list or a tuple: a count, and that many items
    d       a dict: a count, and that many keys, each followed by its item
    a g     a numpy array or scalar: its dtype's name as a string, its shape as an item, and its
            elements in C order
    k       any other type: its name in `state_kinds.KINDS` as a string, and a tuple of its parts

The bytes depend on types, values and the order of keys, since all of those come back. They do not
depend on strides, on padding, or on which parts of the state are the same object.
"""

import io
import math
import re
import reprlib
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import blocks
from ..protocol.errors import BadValueError
from ..protocol.text import printable
from .limits import MAX_DEPTH, MAX_NARROW_NUMBERS, MAX_STATE_BYTES, count_numbers
from .state_kinds import CannotCarry, builder, library, take_apart

# A type that is split into parts adds two levels, so a state may be deeper than a value.
_MAX_DEPTH = 3 * MAX_DEPTH
# Small states are spared the time that it takes to count their numbers.
_COUNTED_FROM_BYTES = 65_536

_HEAD, _FLOAT, _COUNT = struct.Struct("<cI"), struct.Struct("<cd"), struct.Struct("<I")
_CONSTANTS = {b"N": None, b"T": True, b"F": False}
_NUMPY_TYPE = re.compile(r"[<>|]([biufcSU][1-9]\d*|[mM]8(\[\d*[A-Za-z]+\])?)(/\d+)?")
_ML_TYPE = re.compile(r"bfloat16|b?complex32|float[468]_e\dm\d[a-z0-9]*|u?int[124]")
# The long double of x86 has this many bits after the point. It fills 10 bytes; the rest is padding.
_X86_BITS = 63
_MAX_STRING_BYTES = 2**32 - 1


class Packed(NamedTuple):
    data: bytes
    # How many of the state's numbers are NaN or infinite.
    flaws: int


def pack(state: object) -> Packed:
    """Raises BadValueError for a state that cannot be carried."""
    writer = _Writer(state)
    try:
        writer.write(state, 0)
        return Packed(writer.finish(), writer.flaws)
    except CannotCarry as error:
        path = printable("".join(f"[{reprlib.repr(key)}]" for key in error.path), 200)
        raise BadValueError(f"the state{path} {error.problem}", f"; {error.cure}") from None
    except MemoryError:
        raise BadValueError("a copy of the state does not fit in memory") from None


def unpack(data: bytes | memoryview, like: object = None) -> Any:
    """Raises ValueError for damaged bytes, or for a type whose library is not installed.

    `like` is the receiver's own state, or its `classes_in`. It lends namedtuple classes, and pint's
    registry.
    """
    reader = _Reader(data, like)
    try:
        state = reader.read(0)
    except MemoryError:
        raise
    except Exception as error:  # Each library has its own errors for parts that do not fit.
        raise ValueError(f"the state cannot be read: {printable(str(error), 200)}") from error
    if reader.at != len(data):
        raise ValueError("the state cannot be read: bytes follow its end")
    return state


class _Writer:
    """Arrays and long strings are only noted at first, so that each is copied just once."""

    def __init__(self, state: object) -> None:
        self._state = state
        self._out = bytearray()
        self._arrays: list[tuple[int, NDArray[Any]]] = []  # Each follows that much of `_out`.
        self._array_bytes = 0
        self._check_at_bytes = _COUNTED_FROM_BYTES
        self.flaws = 0

    def write(self, value: Any, depth: int) -> None:
        kind, out = type(value), self._out
        if kind is float:
            out += _FLOAT.pack(b"f", value)
            self.flaws += not math.isfinite(value)
        elif kind is str:
            self._string(b"s", value.encode(errors="surrogatepass"))
        elif kind is int:
            self._string(b"i", value.to_bytes(value.bit_length() // 8 + 1, "little", signed=True))
        elif value is None or kind is bool:
            out += b"N" if value is None else b"T" if value else b"F"
        elif kind is bytes:
            self._string(b"b", value)
        elif depth >= _MAX_DEPTH:
            raise _too_deep()
        elif kind is dict:
            self._items(b"d", value, value.items(), depth)
        elif kind is list or kind is tuple:
            self._items(b"l" if kind is list else b"t", value, enumerate(value), depth)
        elif not ((kind is np.ndarray or isinstance(value, np.generic)) and self._array(value)):
            self._parts(value, depth)

    def _array(self, value: Any) -> bool:
        """Write an array whose elements are plain bytes, and tell whether it was one."""
        array = np.asarray(value)
        if name := _name(array.dtype):
            self._string(b"a" if array is value else b"g", name.encode())
            self.write(array.shape, 0)
            self._note_array(array)
            self._check_size(value)
        return bool(name)

    def _parts(self, value: Any, depth: int) -> None:
        self._check_count(value)
        name, parts = take_apart(value)
        if name == "torch.Tensor" and parts[1] == "bfloat16":  # It travels as integers.
            self.flaws += value.numel() - int(value.isfinite().count_nonzero())
        self._string(b"k", name.encode())
        self._out += _HEAD.pack(b"t", len(parts))
        for part in parts:
            if type(part) in (list, dict):  # Such as the objects in an array, which count too.
                self._check_count(part)
            self.write(part, depth + 2)

    def _string(self, letter: bytes, data: bytes) -> None:
        if len(data) > _MAX_STRING_BYTES:
            raise CannotCarry("is a string of 4 GiB or more", "make it an array")
        self._check_size(data, len(data))
        self._out += _HEAD.pack(letter, len(data))
        if len(data) < _COUNTED_FROM_BYTES:
            self._out += data
        else:
            self._note_array(np.frombuffer(data, np.uint8))

    def _note_array(self, array: NDArray[Any]) -> None:
        self._arrays.append((len(self._out), array))
        self._array_bytes += array.nbytes

    def _items(self, letter: bytes, value: Any, items: Iterable[Any], depth: int) -> None:
        self._check_size(value, len(value))
        self._out += _HEAD.pack(letter, len(value))
        for key, item in items:
            try:
                if letter == b"d":
                    self.write(key, depth + 1)
                self.write(item, depth + 1)
            except CannotCarry as error:
                if not error.is_about_all:
                    error.path.insert(0, key)
                raise

    def _check_size(self, value: object, coming_bytes: int = 0) -> None:
        """Count all numbers once the output grows, since a state may hold one list many times."""
        size = len(self._out) + self._array_bytes + coming_bytes
        if size <= self._check_at_bytes:
            return
        self._check_count(value)
        if self._check_at_bytes < MAX_STATE_BYTES:
            self._check_at_bytes = MAX_STATE_BYTES
            self._check_count(self._state)
        if size > MAX_STATE_BYTES:
            raise CannotCarry(f"takes more than {MAX_STATE_BYTES:,} bytes", "make it smaller", True)

    def _check_count(self, value: object) -> None:
        try:
            count = count_numbers(value, {}, MAX_DEPTH - _MAX_DEPTH, in_arrays=False)
        except BadValueError:
            raise _too_deep(value is self._state) from None
        if count > MAX_NARROW_NUMBERS:
            problem = f"holds {count:,} items outside arrays, past {MAX_NARROW_NUMBERS:,}"
            raise CannotCarry(problem, "put its numbers in arrays", value is self._state)

    def finish(self) -> bytes:
        self._check_size(None)
        if not self._arrays:
            return bytes(self._out)
        # A bytearray would be zeroed while it holds the GIL, and copied at the end. This is not.
        file, done = io.BytesIO(bytes(len(self._out) + self._array_bytes)), 0
        for end, array in self._arrays:
            file.write(self._out[done:end])
            self.flaws += _copy(array, file.getbuffer()[file.tell() :])
            file.seek(array.nbytes, io.SEEK_CUR)
            done = end
        file.write(self._out[done:])
        return file.getvalue()


def _too_deep(is_about_all: bool = False) -> CannotCarry:
    problem = f"holds itself, or is nested more than {_MAX_DEPTH} deep"
    return CannotCarry(problem, "flatten it", is_about_all)


def _copy(array: NDArray[Any], room: memoryview) -> int:
    """Gives the count of its numbers that are not finite."""
    flat = np.frombuffer(room, array.dtype, array.size)
    flat.reshape(array.shape)[...] = array
    if array.dtype.char in "gG" and np.finfo(np.longdouble).nmant == _X86_BITS:
        rows = np.frombuffer(room, np.uint8, array.nbytes).reshape(-1, np.longdouble().itemsize)
        (rows if array.dtype.isnative else rows[:, ::-1])[:, 10:] = 0
    if array.dtype.kind not in "fc" and array.dtype.type.__module__ != "ml_dtypes":
        return 0
    return flat.size - sum(int(np.count_nonzero(np.isfinite(flat[at]))) for at in blocks(flat))


def _name(dtype: np.dtype[Any]) -> str | None:
    """None unless its elements are plain bytes. A long double's name has its precision too."""
    if dtype.type.__module__ == "ml_dtypes":
        return dtype.name if _ML_TYPE.fullmatch(dtype.name) and dtype.isnative else None
    if dtype.char in "gG" and dtype.type(0).real.itemsize > 8:
        return f"{dtype.str}/{np.finfo(np.longdouble).nmant}"
    return dtype.str if _NUMPY_TYPE.fullmatch(dtype.str) else None


def _dtype(name: str) -> np.dtype[Any]:
    if _ML_TYPE.fullmatch(name):
        return np.dtype(getattr(library("ml_dtypes"), name))  # type: ignore[no-any-return]
    if _NUMPY_TYPE.fullmatch(name) and _name(dtype := np.dtype(name.split("/")[0])) == name:
        return dtype
    raise ValueError(f"this machine has no dtype {name!r}")


class _Reader:
    """It allocates only for what it has read, never for what a count promises."""

    def __init__(self, data: bytes | memoryview, like: object) -> None:
        self._data = memoryview(data)
        self._build = builder(like)
        self.at = 0

    def _take(self, size: int) -> memoryview:
        start, self.at = self.at, self.at + size
        if not start <= self.at <= len(self._data):
            raise ValueError("it ends too soon")
        return self._data[start : self.at]

    def _count(self) -> int:
        return int(_COUNT.unpack(self._take(4))[0])

    def _text(self) -> str:
        return str(self._take(self._count()), "utf-8", "surrogatepass")

    def read(self, depth: int) -> Any:
        letter = bytes(self._take(1))
        if letter in _CONSTANTS:
            return _CONSTANTS[letter]
        if letter == b"f":
            return struct.unpack("<d", self._take(8))[0]
        if letter == b"s":
            return self._text()
        if letter in b"ib":
            data = self._take(self._count())
            return bytes(data) if letter == b"b" else int.from_bytes(data, "little", signed=True)
        if depth > _MAX_DEPTH:
            raise ValueError("it is nested too deep")
        if letter == b"d":
            return {self.read(depth + 1): self.read(depth + 1) for _ in range(self._count())}
        if letter in b"lt":
            items = [self.read(depth + 1) for _ in range(self._count())]
            return items if letter == b"l" else tuple(items)
        if letter in b"ag":
            dtype, shape = _dtype(self._text()), self.read(depth + 1)
            if type(shape) is not tuple or any(type(length) is not int for length in shape):
                raise ValueError("an array has no shape")
            elements = np.frombuffer(self._take(math.prod(shape) * dtype.itemsize), dtype)
            array = elements.reshape(shape).copy()
            return array if letter == b"a" else array[()]
        if letter == b"k":
            return self._build(self._text(), self.read(depth + 1))
        raise ValueError(f"no item starts with {letter!r}")
