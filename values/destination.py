"""The `out=` of a call: arrays or tensors in the value's form, which receive the result."""

import importlib
import itertools
from collections.abc import Iterator, Mapping, ValuesView
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocol.errors import BadValueError
from ..protocol.text import printable
from .forms import Form, SplitValue
from .layout import Arrays
from .leaves import Leaf, as_numbers, bits_of, device_of, is_tensor
from .limits import listed


class Destination:
    """Raises BadValueError unless `out` can take the result, so that `fill` cannot fail later."""

    def __init__(self, out: Any, split: SplitValue) -> None:
        self.out = listed(out) if isinstance(out, Iterator | ValuesView) else out
        self._form = split.form
        self._targets: dict[str, Any] = {}
        # The memory of each target that is on the CPU.
        self._views: Arrays = {}
        for leaf, target in _targets_in(self.out, split.form):
            _check_target(leaf, target)
            self._targets[leaf.path] = target
            if not (is_tensor(target) and device_of(target)):
                self._views[leaf.path] = _numbers_in(target, leaf)
        spans = {path: span for path, own in self._targets.items() if (span := _span_of(own))}
        _check_apart(spans, split.sources)
        self._may_hold_input = _may_hold_input(set(spans.values()), split)

    def writable_early(self) -> Arrays:
        """The flat arrays that may be written before the average is committed.

        There are none if `out` may share memory with the input, which a retry or an error needs.
        """
        return {
            path: view.reshape(-1)
            for path, view in self._views.items()
            if view.flags.c_contiguous and view.dtype.isnative and not self._may_hold_input
        }

    def fill(self, result: Any) -> None:
        """Even after a Ctrl-C, `out` is not left half written, since it may be the input."""
        try:
            self._copy(result, self._form)
        except KeyboardInterrupt:
            self._copy(result, self._form)
            raise

    def _copy(self, result: Any, form: Form) -> None:
        if not isinstance(form, Leaf):
            for key, item in zip(form.keys, form.items, strict=True):
                self._copy(result[key], item)
        elif not form.is_none:
            _write(form, result, self._targets[form.path], self._views.get(form.path))


def _write(leaf: Leaf, result: Any, target: Any, view: NDArray[Any] | None) -> None:
    if view is None:
        numbers = result if is_tensor(result) else as_numbers(result)
        target.detach().copy_(importlib.import_module("torch").as_tensor(numbers))
        return
    if not np.may_share_memory(numbers := _numbers_in(result, leaf), view):
        view[...] = numbers.reshape(view.shape)
    if is_tensor(target):  # Autograd must know that the tensor has changed.
        importlib.import_module("torch").autograd.graph.increment_version(target)


def _numbers_in(array: Any, leaf: Leaf) -> NDArray[Any]:
    return bits_of(array) if leaf.is_bfloat16 else as_numbers(array)


def _refusal(path: str, problem: str, cure: str) -> BadValueError:
    return BadValueError(f"out{printable(path, 200)} {problem}", f"; {cure}", "out")


def _targets_in(out: Any, form: Form) -> Iterator[tuple[Leaf, Any]]:
    if isinstance(form, Leaf):
        if not (form.is_none and out is None):
            yield form, out
        return
    keys = range(len(out)) if isinstance(out, list | tuple) else out
    if not isinstance(out, Mapping | list | tuple) or set(keys) != set(form.keys):
        cure = "give it the same keys or length"
        raise _refusal(form.path, "differs from the value in form", cure)
    for key, item in zip(form.keys, form.items, strict=True):
        yield from _targets_in(out[key], item)


def _check_target(leaf: Leaf, target: Any) -> None:
    if leaf.is_none:
        raise _refusal(leaf.path, "has no result to take", "give None there, as the value does")
    if not (isinstance(target, np.ndarray) or is_tensor(target)):
        cure = "give a numpy array or a PyTorch tensor"
        raise _refusal(leaf.path, f"is of type {type(target).__name__}", cure)
    if isinstance(target, np.ndarray):
        type_name, is_writable = target.dtype.name, target.flags.writeable
    else:
        type_name = str(target.dtype).removeprefix("torch.")
        is_writable = (
            not (target.is_meta or target.is_neg()) and str(target.layout) == "torch.strided"
        )
    if type_name != leaf.type_name:
        cure = f"the result there is {leaf.type_name}, so give an array of that type"
        raise _refusal(leaf.path, f"holds {type_name}", cure)
    shape = leaf.labels.undo(np.empty(leaf.shape, bool)).shape if leaf.labels else leaf.shape
    if tuple(target.shape) != shape:
        raise _refusal(leaf.path, f"has the shape {tuple(target.shape)}", f"give it {shape}")
    if not is_writable:
        raise _refusal(
            leaf.path, "cannot be written to", "give a dense array that is not read-only"
        )


class _Span(NamedTuple):
    """The memory from an array's lowest byte to its highest. Equal spans have the same elements."""

    device: str
    start: int
    stop: int
    strides: tuple[int, ...]
    shape: tuple[int, ...]
    overlaps_itself: bool


def _span_of(array: Any) -> _Span | None:
    """None unless it is an array or tensor with some numbers."""
    if isinstance(array, np.ndarray):
        device, first, size, strides = "", array.ctypes.data, array.itemsize, array.strides
    elif hasattr(array, "data_ptr"):
        device, first, size = str(device_of(array) or ""), array.data_ptr(), array.element_size()
        strides = tuple(size * stride for stride in array.stride())
    else:
        return None
    if 0 in array.shape:
        return None
    overlaps_itself = False
    for stride, length in sorted(zip(strides, array.shape, strict=True), key=lambda a: abs(a[0])):
        overlaps_itself |= length > 1 and abs(stride) < size
        size += abs(stride) * (length - 1)
        first += min(stride, 0) * (length - 1)
    return _Span(device, first, first + size, strides, tuple(array.shape), overlaps_itself)


def _overlap(lower: _Span, higher: _Span) -> bool:
    return lower.device == higher.device and higher.start < lower.stop


def _check_apart(spans: dict[str, _Span], sources: dict[str, Any]) -> None:
    """Two targets may be one array only where the value has one too, as with tied weights."""
    cure = "give each number a place of its own, in separate arrays"
    for path, span in spans.items():
        if span.overlaps_itself:
            raise _refusal(path, "has numbers that share memory", cure)
    for lower, higher in itertools.pairwise(sorted(spans, key=spans.__getitem__)):
        if _overlap(spans[lower], spans[higher]):
            source = _span_of(sources[lower])
            if not (
                spans[lower] == spans[higher] and source and source == _span_of(sources[higher])
            ):
                raise _refusal(lower, f"overlaps out{printable(higher, 200)}", cure)


def _may_hold_input(targets: set[_Span], split: SplitValue) -> bool:
    inputs = set()
    for leaf, array in split.parts:
        if span := _span_of(source := split.sources[leaf.path]):
            inputs.add(span)
        elif array.size and not isinstance(source, list | tuple | int | float | np.generic):
            return True  # A table, for one, does not show where its numbers lie.
    return any(itertools.starmap(_overlap, itertools.pairwise(sorted([*targets, *inputs]))))
