"""A digest of a black box's `args`, by which a checkpoint notices that they have changed.

`contents_of` splits an object into parts, and `digest` hashes those recursively. `partial_digest`
serves older files. All three are part of the saved format: if a digest changes, existing
checkpoints are refused. See docs/development/format.md.
"""

import collections
import copyreg
import ctypes
import dis
import enum
import functools
import hashlib
import os
import pickle
import sys
import sysconfig
import threading
import types
from collections.abc import Generator, Iterator
from pathlib import PurePath
from typing import Any, NamedTuple

import equinox as eqx
import jax
import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import PyTree
from scipy import sparse

Contents = tuple[Any, ...]
"""A string that names the kind of an object, followed by its parts."""

_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_VIEWS: tuple[Any, ...] = (type({}.keys()), type({}.values()), type({}.items()))
_JITTED = type(jax.jit(abs))
_PICKLE_PROTOCOL = 4
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def contents_of(value: Any) -> Contents:
    """Split an object into the parts that its digest covers.

    As a rule these are what pickle would save. The exceptions are code, which pickle saves by name,
    and data whose pickles vary with their memory layout, their caches or their library's version.
    """
    if type(value) in (list, tuple):
        return type(value).__name__, *value
    return _of_arrays(value) or _of_tables(value) or _of_code(value) or _of_objects(value)


def _of_objects(value: Any) -> Contents:
    if isinstance(value, PurePath):
        return "path", value.as_posix()
    if isinstance(value, enum.Enum):
        public = {name: part for name, part in vars(value).items() if not name.startswith("_")}
        return "enum", type(value).__qualname__, value.name, value.value, public
    if isinstance(value, set | frozenset):
        return "set subclass", type(value), set(value), value.__getstate__()
    if isinstance(value, types.MappingProxyType):
        return "mapping", dict(value)
    if isinstance(value, _VIEWS):
        return "view", *value
    if isinstance(value, _LOCKS):
        return ("lock",)
    if value is np.random.random.__self__:  # type: ignore[attr-defined]
        # Every SciPy distribution holds NumPy's global generator, whose state differs by process.
        return ("global generator",)
    return _as_pickled(value)


def _as_pickled(value: Any) -> Contents:
    reduce = copyreg.dispatch_table.get(type(value))
    recipe: Any = reduce(value) if reduce else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(recipe, str):
        module = pickle.whichmodule(value, recipe)  # type: ignore[attr-defined]
        if _is_library_name(module, recipe, value):
            return "name", module, recipe
        if hasattr(value, "__wrapped__"):
            return "wrapper", type(value), value.__wrapped__
        pickle.dumps(value)  # This raises unless the name leads back to the value.
        return "singleton", type(value), recipe, getattr(value, "__dict__", None)
    build, arguments, state, members, items = (*recipe, None, None, None)[:5]
    gather: Any = list if isinstance(value, collections.OrderedDict) else dict
    return "object", build, arguments, state, list(members or ()), gather(items or ())


def _of_arrays(value: Any) -> Contents | None:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return "key", str(jax.random.key_impl(value)), jax.random.key_data(value)
    if isinstance(value, np.ma.MaskedArray):
        return "masked", value.data, np.ma.getmaskarray(value)
    if isinstance(value, np.ndarray) and type(value) not in (np.ndarray, np.memmap):
        return "array subclass", type(value), np.asarray(value), value.__getstate__()
    if isinstance(value, np.ndarray | np.generic | jax.Array | memoryview):
        return _of_ndarray(np.asarray(value))
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        return "tensor", value.numpy(force=True)  # Its pickle holds an address.
    if sparse.issparse(value):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        return "sparse", type(value).__name__, value.shape, np.int64(entries.coords), entries.data
    return None


def _of_ndarray(array: np.ndarray) -> Contents:
    dtype = array.dtype
    if dtype.names:  # The bytes between fields are arbitrary, as is a long double's padding.
        return "records", array.shape, *((name, array[name]) for name in dtype.names)
    if dtype.char in "gG":
        return "long doubles", array.astype(str)
    if dtype.hasobject:
        return "objects", array.shape, *array.flat
    packed = np.ascontiguousarray(array, dtype.newbyteorder("<") if not dtype.isnative else dtype)
    hashed = hashlib.sha256(packed.reshape(-1).view(np.uint8).data)
    return "array", dtype.name, array.shape, hashed.digest()


def _of_tables(value: Any) -> Contents | None:
    package = type(value).__module__.partition(".")[0]
    if "pandas" in sys.modules and (contents := _of_pandas(value, sys.modules["pandas"])):
        return contents
    if package == "xarray" and type(value).__name__ in ("DataArray", "Dataset"):
        return "xarray", value.to_dict(data="array")
    if package not in ("polars", "pyarrow"):
        return None
    table = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(table, nw.DataFrame):
        return "table", table.columns, *(column.to_native() for column in table.iter_columns())
    if not isinstance(table, nw.Series):
        return None
    # Python's times lack nanoseconds, and NumPy's numbers lack nulls.
    is_exact = table.dtype.is_temporal() or (table.dtype.is_numeric() and not table.null_count())
    entries = table.to_numpy() if is_exact else table.to_list()
    return "column", table.name, str(table.dtype), entries


def _of_pandas(value: Any, pandas: Any) -> Contents | None:
    """Read pandas directly, since Narwhals covers neither the index nor repeated column names."""
    if isinstance(value, pandas.DataFrame):
        columns = (_entries(column) for _, column in value.items())
        return "frame", value.index, value.columns, _metadata(value), *columns
    if isinstance(value, pandas.Series):
        return "series", value.index, value.name, _metadata(value), _entries(value)
    if isinstance(value, pandas.Index):
        return "index", list(value.names), _entries(value)
    return None


def _metadata(table: Any) -> Any:
    """Return a table's `attrs`, and the attributes that a subclass lists in `_metadata`."""
    added = {name: getattr(table, name, None) for name in table._metadata if name != "_name"}
    return table.attrs, added


def _entries(column: Any) -> Any:
    dtype = column.dtype
    if dtype.name == "category":
        return dtype.categories, dtype.ordered, column.array.codes
    is_numpy = isinstance(dtype, np.dtype) and not dtype.hasobject
    return column.to_numpy() if is_numpy else column.tolist()


def _of_code(value: Any) -> Contents | None:
    """Identify a library's code by its name, and the user's code by its content."""
    if isinstance(value, types.ModuleType):
        is_library = _is_library(value.__name__)
        return "module", value.__name__, None if is_library else _without_dunders(vars(value))
    if isinstance(value, ctypes.CDLL):
        return "shared library", value._name  # Its other attributes are memory addresses.
    if callable(value):
        module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
        if _is_library_name(module, name, value):
            return "name", module, name
    if isinstance(value, type):
        return "class", value.__qualname__, value.__bases__, _class_data(value)
    if isinstance(value, _JITTED):
        return "jit", value.__wrapped__  # type: ignore[attr-defined]
    if isinstance(value, types.MethodType):
        return "method", value.__self__, value.__func__
    if isinstance(value, types.FunctionType):
        defaults = value.__defaults__, value.__kwdefaults__
        attributes = _without_dunders(vars(value))
        return "function", value.__code__, defaults, value.__closure__, attributes, _globals(value)
    if isinstance(value, types.CellType):
        return ("cell",) if value == types.CellType() else ("cell", value.cell_contents)
    if isinstance(value, types.CodeType):
        signature = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
        body = value.co_code, value.co_exceptiontable, value.co_consts, value.co_names
        return "code", signature, body
    return None


def _class_data(kind: type) -> dict[str, Any]:
    """Return a class's attributes, and the values that its methods close over.

    The code of its methods is left out. That counts as part of the model, which the user may fix
    before resuming.
    """
    if issubclass(kind, enum.Enum):
        return dict(kind.__members__)
    data: dict[str, Any] = {}
    for name, part in vars(kind).items():
        function = part.fget if isinstance(part, property) else getattr(part, "__func__", part)
        if isinstance(function, types.FunctionType):
            code = function.__code__
            cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
            cells.pop("__class__", None)
            if code.co_name == "<lambda>" and not name.startswith("__"):
                data[name] = function
            elif cells and code.co_qualname.startswith(kind.__qualname__):
                # The prefix excludes generated methods, such as those of a dataclass.
                data[name] = cells
        elif not (hasattr(type(part), "__get__") or name.startswith(("__", "_abc_"))):
            data[name] = part
    return data


def _globals(function: types.FunctionType) -> dict[str, Any]:
    """Return the globals that a user's function reads.

    Of a user's module among them, keep only the attributes whose names the function mentions.
    """
    scope = function.__globals__
    if _is_library(scope.get("__name__")):
        return {}
    steps = list(_instructions(function.__code__))
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    mentioned = {step.argval for step in steps if step.opcode in dis.hasname}
    found = {name: scope[name] for name in names & scope.keys()}
    for name, part in found.items():
        if isinstance(part, types.ModuleType) and not _is_library(part.__name__):
            found[name] = {each: vars(part)[each] for each in mentioned & vars(part).keys()}
    return found


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _without_dunders(names: Any) -> dict[str, Any]:
    return {name: part for name, part in names.items() if not name.startswith("__")}


def _is_library_name(module: Any, name: Any, value: Any) -> bool:
    if not (_is_library(module) and isinstance(name, str)):
        return False
    start: Any = sys.modules[module]
    found = functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), start)
    return found is value


def _is_library(module: Any) -> bool:
    if not isinstance(module, str) or module == "__main__" or module not in sys.modules:
        return False
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None)
    file = file or getattr(sys.modules[module], "__file__", None)
    if package == "sslhs_jax" or file is None:
        return package == "sslhs_jax" or package in sys.stdlib_module_names
    return file.startswith(_STANDARD_LIBRARY) or "site-packages" in file or "dist-packages" in file


# The whole digest, which covers all that `args` hold.

PREFIX = "whole:"
"""Tells this digest from a partial one."""

_MAX_DEPTH = 200_000
_HOLDERS_SHOWN = 4


class _Hash(NamedTuple):
    data: bytes
    is_cyclic: bool = False
    """Whether the value leads into a cycle, so that its hash depends on the path to it."""


class _Visit(NamedTuple):
    value: Any
    steps: Generator[Any, _Hash, _Hash]


def digest(args: PyTree) -> str | None:
    """Hash the whole content of `args`. Raise `TypeError` if some part cannot be read."""
    if args is None:
        return None
    visits: list[_Visit] = []
    try:
        return PREFIX + _hash_graph(args, visits).data.hex()
    except Exception as error:
        kinds = [type(visit.value) for visit in visits]
        holders = [kind.__name__ for kind in kinds[:-1] if kind not in (dict, list, tuple)]
        where = "".join(f" in a `{name}`" for name in holders[::-1][:_HOLDERS_SHOWN])
        raise TypeError(
            f"A checkpoint must recognise its `args`, and cannot read the `{kinds[-1].__name__}`"
            f"{where} among them ({error!s:.200}). Take it out of `args`, and hand it to the model "
            "by a closure or `functools.partial`. If it affects the outputs, describe it in "
            "`sj.BlackBox(..., name=...)`."
        ) from error


def _hash_graph(root: Any, visits: list[_Visit]) -> _Hash:
    """Hash the graph of objects under `root`, depth first, and each object once.

    `visits` is an explicit stack, since a mesh can nest deeper than Python's recursion limit.
    """
    known: dict[int, tuple[_Hash, Any]] = {}  # Holding each value keeps its id from being reused.
    cyclic_count = 0

    def enter(value: Any) -> Any:
        if id(value) in known:
            return known[id(value)][0]
        known[id(value)] = _Hash(b"ancestor %d" % len(visits), True), value
        visits.append(_Visit(value, _steps(value)))
        if len(visits) > _MAX_DEPTH:
            raise RecursionError("it nests too deeply")
        return None

    answer = enter(root)
    while visits:
        try:
            answer = enter(visits[-1].steps.send(answer))
        except StopIteration as finished:
            answer, value = finished.value, visits.pop().value
            # Distinct nodes on cycles can have equal hashes, so later references use a number.
            mention = _Hash(b"node %d" % cyclic_count, True) if answer.is_cyclic else answer
            known[id(value)] = mention, value
            cyclic_count += answer.is_cyclic
    return answer


def _steps(value: Any) -> Generator[Any, _Hash, _Hash]:
    """Yield the parts of a value, receive their hashes, and return its own."""
    if (plain := _plain(value)) is not None:
        return _combined("plain", [plain])
    if type(value) is dict:
        keys = yield from _hashes(list(value))
        items = sorted(zip(keys, value.values(), strict=True), key=lambda item: item[0])
        values = yield from _hashes([part for _, part in items])
        return _combined("dict", sorted(keys) + values)
    if type(value) in (set, frozenset):
        members = yield from _hashes(list(value))
        if sum(member.is_cyclic for member in members) > 1:
            raise ValueError("its members refer to each other, and have no order as in a list")
        return _combined("set", sorted(members))
    kind, *parts = contents_of(value)
    return _combined(kind, (yield from _hashes(parts)))


def _hashes(parts: list[Any]) -> Generator[Any, _Hash, list[_Hash]]:
    hashes = []
    for part in parts:
        hashes.append(_plain(part) or (yield part))
    return hashes


def _plain(value: Any) -> _Hash | None:
    if type(value) in (np.float64, np.int64, np.bool_, np.str_):
        value = value.item()
    kind = type(value)
    if kind is str:
        data = value.encode(errors="surrogatepass")
    elif kind is bytes:
        data = value
    elif kind is int:
        data = hex(value).encode()  # `repr` has a limit on digits.
    elif value is None or kind in (bool, float, complex):
        data = repr(value).encode()
    else:
        return None
    return _Hash(b"%b %b" % (kind.__name__.encode(), data))


def _combined(kind: str, parts: list[_Hash]) -> _Hash:
    hashed = hashlib.sha256(kind.encode())
    for part in parts:
        hashed.update(b";%d:%b" % (len(part.data), part.data))
    return _Hash(hashed.digest(), any(part.is_cyclic for part in parts))


# The digest of `args` that release 0.1.0 saved. It is part of the format, and must not change.

_MAX_PARTIAL_DEPTH = 12


class PartialDigest(NamedTuple):
    text: str
    has_gaps: bool
    """Whether some content of `args` did not count."""


def partial_digest(args: PyTree) -> PartialDigest:
    """Hash the numbers, strings and paths in `args`, and the types of other objects."""
    hashed, has_gaps = hashlib.sha256(), False
    try:
        for piece in _pieces(args, _MAX_PARTIAL_DEPTH):
            has_gaps |= piece is None
            hashed.update(piece or b"")
    except Exception:  # The release saved nothing for such `args`.
        has_gaps = True
    return PartialDigest(hashed.hexdigest(), has_gaps)


def _pieces(value: Any, depth: int) -> Iterator[bytes | None]:
    """Yield the bytes to hash, and `None` wherever some content is left out."""
    is_table = hasattr(value, "to_numpy")
    is_array = eqx.is_array_like(value) or is_table
    if isinstance(value, str | bytes | os.PathLike | None):
        yield str(value).encode()
    elif is_array and (array := np.asarray(value)).dtype != object:
        yield str(array.shape).encode() + array.tobytes()
        if is_table or array.dtype.hasobject or np.ma.isMaskedArray(value):
            yield None
    elif depth and isinstance(value, dict):
        for item in sorted(value.items(), key=lambda item: str(item[0])):
            yield from _pieces(item, depth - 1)
    elif depth and isinstance(value, list | tuple):
        for part in value:
            yield from _pieces(part, depth - 1)
    elif depth and not callable(value) and hasattr(value, "__dict__"):
        public = {name: part for name, part in vars(value).items() if name[0] != "_"}
        yield from _pieces(public, depth - 1)
        if not public or len(public) < len(vars(value)):
            yield None
    else:
        yield getattr(value, "__name__", type(value).__name__).encode()
        yield None
    yield b";"
