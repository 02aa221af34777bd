"""The types that a state may hold beyond Python's plainest, each as a tuple of simpler parts.

A name from the wire can build only what is in `KINDS`. A library is imported only when a state
holds one of its types. Units are built from their factors, since parsing one would evaluate text.
"""

import array
import datetime
import functools
import importlib.util
import math
import re
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ..protocol.text import printable
from .forms import is_namedtuple, records_of
from .limits import MAX_NUMBERS

_FACTORIES = {None: None, "int": int, "float": float, "list": list, "dict": dict}
# The dtypes of PyTorch that numpy lacks. They travel as integers of the same width.
_TORCH_ONLY = re.compile(r"bfloat16|complex32|float[48]_e\dm\d\w*")
# pandas would take a name that starts with "dateutil/" for the path of a file.
_TIME_ZONE = re.compile(r"(?!dateutil)\w[\w+:/-]*")


class CannotCarry(Exception):
    """As it rises, `path` collects the keys that lead to the fault, unless `is_about_all`."""

    def __init__(self, problem: str, cure: str, is_about_all: bool = False) -> None:
        self.problem, self.cure, self.is_about_all = problem, cure, is_about_all
        self.path: list[object] = []


class Kind(NamedTuple):
    split: Callable[[Any], tuple[Any, ...]]
    # The type of each part. With another type, `build` could allocate something huge.
    types: tuple[Any, ...]
    build: Callable[..., Any]


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(f"it needs {name}; install that at every agent") from None


def take_apart(value: Any) -> tuple[str, tuple[Any, ...]]:
    name = _name_of(type(value))
    if isinstance(value, ndarray | np.void) and name in ("numpy.ndarray", "numpy.void"):
        name = "records" if value.dtype.names else "objects" if value.dtype == object else ""
    if name in KINDS:
        return name, KINDS[name].split(value)
    what = f"dtype {value.dtype}" if not name else f"type {type(value).__name__}"
    cure = "use numbers, text, lists, dicts and arrays"
    if isinstance(value, Mapping) or (hasattr(value, "__array__") and name):
        cure = f"convert it with {'dict' if isinstance(value, Mapping) else 'numpy.asarray'}()"
    raise CannotCarry(f"is of {printable(what, 100)}, which cannot be carried", cure)


def builder(like: object) -> Callable[[str, Any], Any]:
    """A function that undoes `take_apart`. It prefers the classes that occur in `like`."""
    classes: list[type] = []

    def build(name: str, parts: Any) -> Any:
        kind = KINDS.get(name)
        if not kind or type(parts) is not tuple or len(parts) != len(kind.types):
            raise ValueError(f"this version has no such type as {name!r}")
        if not all(map(isinstance, parts, kind.types)):
            raise ValueError(f"the parts of {name!r} are of the wrong types")
        if name not in ("namedtuple", "pint.Quantity"):
            return kind.build(*parts)
        if not classes:
            classes.extend(classes_in(like))
        return kind.build([own for own in classes if _name_of(own) == name], *parts)

    return build


def _name_of(kind: type) -> str:
    """A subclass has a name of its own, and so is refused rather than changed."""
    if is_namedtuple(kind):
        return "namedtuple"
    name = f"{kind.__module__.partition('.')[0]}.{kind.__name__}"
    return _SAME_AS.get(name, name)


def classes_in(state: object) -> list[type]:
    """A class stands for itself, so the result can take the place of a large `like`."""
    classes, seen, waiting = dict[type, None](), set[int](), [state]
    while waiting:
        value = waiting.pop()
        classes[value if isinstance(value, type) else type(value)] = None
        if isinstance(value, dict | MappingProxyType | list | tuple | deque):
            if id(value) not in seen:
                waiting += value.values() if isinstance(value, Mapping) else value
            seen.add(id(value))
    return list(classes)


def _namedtuple(own: list[Any], name: str, fields: tuple[str, ...], items: tuple[Any, ...]) -> Any:
    if len(fields) != len(items):
        raise ValueError("a namedtuple has the wrong number of items")
    fitting = (kind for kind in own if (kind.__name__, kind._fields) == (name, fields))
    return tuple.__new__(next(fitting, None) or _stand_in(name, fields), items)


@functools.lru_cache(maxsize=256)
def _stand_in(name: str, fields: tuple[str, ...]) -> Any:
    """For a namedtuple whose class the receiver lacks. Only the sender knows its fields.

    `rename` replaces any field that is not a plain identifier.
    """
    kind = namedtuple("kind", fields, rename=True)  # type: ignore[misc]
    kind.__name__ = kind.__qualname__ = name
    return kind


def _with_attributes(value: Any, **attributes: Any) -> Any:
    for name, attribute in attributes.items():
        if attribute is not None:
            setattr(value, name, attribute)
    return value


def _split_defaultdict(value: Any) -> tuple[Any, ...]:
    for name, factory in _FACTORIES.items():
        if value.default_factory is factory:
            return dict(value), name
    raise CannotCarry("is a defaultdict with its own factory", "convert it with dict()")


def _range(start: int, stop: int, step: int) -> range:
    if len(numbers := range(start, stop, step)) > MAX_NUMBERS:
        raise ValueError("a range is too long")
    return numbers


def _split_records(value: Any) -> tuple[Any, ...]:
    fields = {name: np.asarray(np.asarray(value)[name]) for name in value.dtype.names}
    return fields, value.shape, value.dtype.isalignedstruct, isinstance(value, np.void)


def _records(fields: dict[str, Any], shape: tuple[int, ...], is_aligned: bool, is_one: bool) -> Any:
    if not fields or any(
        type(f) is not ndarray or f.shape[: len(shape)] != shape for f in fields.values()
    ):
        raise ValueError("the fields of a record differ in shape")
    return records_of(fields, shape, is_one, fields.values(), is_aligned)


def _split_masked(value: Any) -> tuple[Any, ...]:
    """The default fill value need not fit the dtype, and so cannot be passed back in."""
    is_default = np.array_equal(value.fill_value, np.ma.default_fill_value(value))
    return value.data, np.ma.getmaskarray(value), None if is_default else value.fill_value


def _split_tensor(value: Any) -> tuple[Any, ...]:
    torch, name = library("torch"), str(value.dtype).removeprefix("torch.")
    try:
        tensor = value.detach().cpu().resolve_conj().resolve_neg()
        if _TORCH_ONLY.fullmatch(name):
            tensor = tensor.view(getattr(torch, f"int{8 * tensor.element_size()}"))
        is_parameter = isinstance(value, torch.nn.Parameter)
        return tensor.numpy(), name, value.requires_grad, is_parameter, value.device.type
    except (TypeError, RuntimeError):
        cure = "use .to_dense() or .dequantize()"
        raise CannotCarry("is not a plain tensor", cure) from None


def _tensor(numbers: Any, name: str, requires_grad: bool, is_parameter: bool, device: str) -> Any:
    torch = library("torch")
    tensor = torch.from_numpy(numbers)
    if _TORCH_ONLY.fullmatch(name):
        tensor = tensor.view(getattr(torch, name))
    tensor = tensor if device == "cpu" else tensor.to(torch.device(device))
    if is_parameter:
        return torch.nn.Parameter(tensor, requires_grad)
    return tensor.requires_grad_(requires_grad)


def _pint(own: list[Any], magnitude: Any, powers: dict[str, Any]) -> Any:
    kind = own[0] if own else library("pint").get_application_registry().Quantity
    for name in powers:
        kind._REGISTRY.get_name(name)  # It learns a unit with a prefix when it first meets it.
    return kind.from_tuple((magnitude, tuple(powers.items())))


def _split_unyt(value: Any) -> tuple[Any, ...]:
    scale, product = value.units.expr.as_coeff_Mul()
    try:
        factors = (factor for factor in product.as_powers_dict().items() if factor[0] != 1)
        powers = dict(sorted((base.name, Fraction(str(power))) for base, power in factors))
        if _unyt_unit(Fraction(str(scale)), powers) == value.units:
            is_one = type(value) is library("unyt").unyt_quantity
            return value.view(ndarray), Fraction(str(scale)), powers, value.name, is_one
    except (AttributeError, library("unyt").exceptions.UnitParseError):
        pass
    raise CannotCarry("has a unit of its own", "convert it to one that unyt defines")


def _unyt_unit(scale: Fraction, powers: dict[str, Fraction]) -> Any:
    sympy = library("sympy")
    if any(type(power) is not Fraction for power in powers.values()):
        raise ValueError("a unit's power is not a fraction")
    factors = (sympy.Symbol(name, positive=True) ** power for name, power in powers.items())
    return library("unyt").Unit(math.prod(factors, start=sympy.Rational(scale)))


def _unyt(numbers: Any, scale: Fraction, powers: Any, name: str | None, is_one: bool) -> Any:
    kind = library("unyt").unyt_quantity if is_one else library("unyt").unyt_array
    return kind(numbers, _unyt_unit(scale, powers), name=name)


def _column(value: Any) -> Any:
    """The data of a Series or an Index: an array of numpy's or, failing that, of pandas'."""
    return value.to_numpy() if isinstance(value.dtype, np.dtype) else value.array


def _pandas(kind: str, data: Any, **options: Any) -> Any:
    """A Series or an Index of just this dtype: pandas would otherwise infer one for objects."""
    pandas = library("pandas")
    if not isinstance(data, ndarray | pandas.api.extensions.ExtensionArray) or data.ndim != 1:
        raise ValueError("a column is not an array")
    return getattr(pandas, kind)(data, dtype=data.dtype, copy=False, **options)


def _checked_index(index: Any) -> Any:
    if not isinstance(index, library("pandas").Index):
        raise ValueError("an axis has no labels")
    return index


def _split_index(value: Any) -> tuple[Any, ...]:
    is_timed = type(value).__name__ in ("DatetimeIndex", "TimedeltaIndex") and value.freq
    # A frequency with its own holidays has no name that would bring it back.
    is_named = is_timed and value.freq == library("pandas.tseries.frequencies").to_offset(
        value.freqstr
    )
    return _column(value), value.name, value.freqstr if is_named else None


def _frame(columns: list[Any], rows: Any, names: Any, attrs: dict[Any, Any]) -> Any:
    data = {at: _pandas("Series", column) for at, column in enumerate(columns)}
    if any(len(column) != len(_checked_index(rows)) for column in columns):
        raise ValueError("a column has the wrong length")
    frame = library("pandas").DataFrame(data, range(len(_checked_index(rows))), copy=False)
    return _with_attributes(frame, index=rows, columns=_checked_index(names), attrs=attrs)


def _split_times(value: Any) -> tuple[Any, ...]:
    if value.tz is not None and not _TIME_ZONE.fullmatch(str(value.tz)):
        raise CannotCarry("has a time zone with no name", "use .tz_convert('UTC')")
    return (value.tz_convert(None) if value.tz else value).to_numpy(), value.tz and str(value.tz)


def _times(times: Any, zone: str | None) -> Any:
    if zone is not None and not _TIME_ZONE.fullmatch(zone):
        raise ValueError("a time zone has no name")
    index = _pandas("Index", times)
    return (index.tz_localize("UTC").tz_convert(zone) if zone else index).array


def _split_texts(value: Any) -> tuple[Any, ...]:
    """pandas picks its usual storage by whether pyarrow is installed, so that is left unnamed."""
    has_nan = isinstance(value.dtype.na_value, float)
    is_usual = value.dtype.storage == _text_type(None, has_nan).storage
    storage = None if is_usual else value.dtype.storage
    return value.to_numpy(object, na_value=None).tolist(), storage, has_nan


def _text_type(storage: str | None, has_nan: bool) -> Any:
    return library("pandas").StringDtype(storage, *[math.nan] * has_nan)


def _texts(texts: list[str | None], storage: str | None, has_nan: bool) -> Any:
    if not set(map(type, texts)) <= {str, type(None)}:
        raise ValueError("a column of text holds something else")
    storage = storage if importlib.util.find_spec("pyarrow") else None
    return library("pandas").array(texts, _text_type(storage, has_nan))


def _jax(numbers: Any) -> Any:
    if library("jax.dtypes").canonicalize_dtype(numbers.dtype) != numbers.dtype:
        raise ValueError(f"JAX would cut its {numbers.dtype}; set JAX_ENABLE_X64=1 at every agent")
    return library("jax.numpy").asarray(numbers)


def _split_key(value: Any) -> tuple[Any, ...]:
    random = library("jax.random")
    if not isinstance(generator := random.key_impl(value), str):
        raise CannotCarry("is a key with its own generator", "use jax.random.key_data()")
    return np.asarray(random.key_data(value)), generator


def _split_variable(value: Any) -> tuple[Any, ...]:
    has_zone = getattr(value.dtype, "tz", None) and type(value).__name__ == "IndexVariable"
    data = value.to_index() if has_zone else value.data  # Only an index keeps its zone.
    return value.dims, data, dict(value.attrs)


def _split_xarray(value: Any) -> tuple[Any, ...]:
    """A stacked dimension travels as its levels. Other indexes are made again from their names."""
    indexes = {
        name: list(value.indexes[name].names) for name in value.dims if name in value.indexes
    }
    stacked = [name for name, levels in indexes.items() if len(levels) > 1]
    value = value.reset_index(stacked) if stacked else value
    indexes = {name: indexes[name] if name in stacked else [] for name in sorted(indexes, key=str)}
    coordinates = {name: value.coords[name].variable for name in sorted(value.coords, key=str)}
    if isinstance(value, Mapping):
        variables = {name: item.variable for name, item in value.items()}
        return variables, coordinates, indexes, dict(value.attrs)  # type: ignore[attr-defined]
    return value.variable, coordinates, indexes, value.name


def _xarray(data: Any, coordinates: dict[Any, Any], indexes: dict[Any, Any], extra: Any) -> Any:
    xarray, is_dataset = library("xarray"), type(data) is dict
    variables = [*(data.values() if is_dataset else [data]), *coordinates.values()]
    if not all(isinstance(variable, xarray.Variable) for variable in variables):
        raise ValueError("a variable has no dimensions")
    if is_dataset:
        value = xarray.Dataset(data, coordinates, extra)
    else:
        value = xarray.DataArray(data, coordinates, data.dims, extra, data.attrs)
    value = value.drop_indexes([name for name in value.indexes if name not in indexes])
    stacked = {name: levels for name, levels in indexes.items() if levels}
    return value.set_index(stacked) if stacked else value


_SAME_AS = {
    "torch.Parameter": "torch.Tensor",
    "unyt.unyt_quantity": "unyt.unyt_array",
    "xarray.Dataset": "xarray.DataArray",
    "xarray.IndexVariable": "xarray.Variable",
    "pandas.ArrowStringArray": "pandas.StringArray",
    **{f"pandas.{name}Array": "pandas.MaskedArray" for name in ("Integer", "Floating", "Boolean")},
    **{
        f"pandas.{name}Index": "pandas.Index"
        for name in ("Datetime", "Timedelta", "Period", "Categorical", "Interval")
    },
}

KINDS = {
    "builtins.complex": Kind(lambda v: (v.real, v.imag), (float, float), complex),
    "builtins.range": Kind(lambda v: (v.start, v.stop, v.step), (int, int, int), _range),
    "builtins.bytearray": Kind(lambda v: (bytes(v),), (bytes,), bytearray),
    "builtins.mappingproxy": Kind(lambda v: (dict(v),), (dict,), MappingProxyType),
    "fractions.Fraction": Kind(Fraction.as_integer_ratio, (int, int), Fraction),
    "decimal.Decimal": Kind(lambda v: (str(v).upper(),), (str,), Decimal),
    "datetime.date": Kind(lambda v: (v.toordinal(),), (int,), datetime.date.fromordinal),
    "array.array": Kind(lambda v: (v.typecode, v.tolist()), (str, list), array.array),
    "namedtuple": Kind(
        lambda v: (type(v).__name__, v._fields, tuple(v)), (str, tuple, tuple), _namedtuple
    ),
    "collections.deque": Kind(lambda v: (list(v), v.maxlen), (list, int | None), deque),
    "collections.Counter": Kind(lambda v: (dict(v),), (dict,), Counter),
    "collections.defaultdict": Kind(
        _split_defaultdict,
        (dict, str | None),
        lambda items, name: defaultdict(_FACTORIES[name], items),
    ),
    # PyTorch keeps the version of each layer in `_metadata`, and loads a layer by it.
    "collections.OrderedDict": Kind(
        lambda v: (dict(v), getattr(v, "_metadata", None)),
        (dict, object),
        lambda items, metadata: _with_attributes(OrderedDict(items), _metadata=metadata),
    ),
    "records": Kind(_split_records, (dict, tuple, bool, bool), _records),
    "objects": Kind(
        lambda v: (v.ravel().tolist(), v.shape),
        (list, tuple),
        lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    ),
    "numpy.matrix": Kind(lambda v: (np.asarray(v),), (ndarray,), lambda a: a.view(np.matrix)),
    "numpy.recarray": Kind(lambda v: (np.asarray(v),), (ndarray,), lambda a: a.view(np.recarray)),
    "numpy.MaskedArray": Kind(
        _split_masked,
        (ndarray, ndarray, object),
        lambda data, mask, fill: np.ma.MaskedArray(data, mask, fill_value=fill),
    ),
    "torch.Tensor": Kind(_split_tensor, (ndarray, str, bool, bool, str), _tensor),
    "torch.Size": Kind(lambda v: (tuple(v),), (tuple,), lambda s: library("torch").Size(s)),
    "jaxlib.ArrayImpl": Kind(lambda v: (np.asarray(v),), (ndarray,), _jax),
    "jax.PRNGKeyArray": Kind(
        _split_key,
        (ndarray, str),
        lambda data, generator: library("jax.random").wrap_key_data(data, impl=generator),
    ),
    "pint.Quantity": Kind(
        lambda v: (v.magnitude, dict(sorted(v.to_tuple()[1]))), (object, dict), _pint
    ),
    "unyt.unyt_array": Kind(_split_unyt, (ndarray, Fraction, dict, str | None, bool), _unyt),
    "pandas.Series": Kind(
        lambda v: (_column(v), v.index, v.name, v.attrs),
        (object, object, object, dict),
        lambda data, index, name, attrs: _with_attributes(
            _pandas("Series", data, index=_checked_index(index), name=name), attrs=attrs
        ),
    ),
    "pandas.DataFrame": Kind(
        lambda v: ([_column(column) for _, column in v.items()], v.index, v.columns, v.attrs),
        (list, object, object, dict),
        _frame,
    ),
    "pandas.Index": Kind(
        _split_index,
        (object, object, str | None),
        lambda data, name, freq: _with_attributes(
            _pandas("Index", data, name=name, tupleize_cols=False), freq=freq
        ),
    ),
    "pandas.RangeIndex": Kind(
        lambda v: (range(v.start, v.stop, v.step), v.name),
        (range, object),
        lambda numbers, name: library("pandas").RangeIndex.from_range(numbers, name),
    ),
    "pandas.MultiIndex": Kind(
        lambda v: ([v.get_level_values(level) for level in range(v.nlevels)],),
        (list,),
        lambda levels: library("pandas").MultiIndex.from_arrays(list(map(_checked_index, levels))),
    ),
    "pandas.Timestamp": Kind(
        _split_times,
        (np.datetime64, str | None),
        lambda time, zone: _times(np.array([time]), zone)[0],
    ),
    "pandas.DatetimeArray": Kind(_split_times, (ndarray, str | None), _times),
    "pandas.PeriodArray": Kind(
        lambda v: (v.asi8, v.dtype.name),
        (ndarray, str),
        lambda ordinals, name: library("pandas").arrays.PeriodArray(
            ordinals, library("pandas").PeriodDtype(name)
        ),
    ),
    "pandas.IntervalArray": Kind(
        lambda v: (v.left, v.right, v.closed),
        (object, object, str),
        lambda left, right, closed: library("pandas").arrays.IntervalArray.from_arrays(
            _checked_index(left), _checked_index(right), closed
        ),
    ),
    "pandas.Categorical": Kind(
        lambda v: (v.codes, v.categories, bool(v.ordered)),
        (ndarray, object, bool),
        lambda codes, names, is_ordered: library("pandas").Categorical.from_codes(
            codes, _checked_index(names), is_ordered
        ),
    ),
    "pandas.StringArray": Kind(_split_texts, (list, str | None, bool), _texts),
    "pandas.MaskedArray": Kind(
        lambda v: (v.to_numpy(v.dtype.numpy_dtype, na_value=v.dtype.type(0)), v.isna()),
        (ndarray, ndarray),
        lambda data, mask: type(library("pandas").array(data.ravel()[:0]))(data, mask),
    ),
    "xarray.Variable": Kind(
        _split_variable,
        (tuple, object, dict),
        lambda dims, data, attrs: library("xarray").Variable(dims, data, attrs),
    ),
    "xarray.DataArray": Kind(_split_xarray, (object, dict, dict, object), _xarray),
}
