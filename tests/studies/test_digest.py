"""A checkpoint knows its `args` by their whole content."""

import collections
import copy
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import json
import logging
import os
import re
import subprocess
import sys
import threading
import types
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, sparse, special, stats

import sslhs_jax as sj
from sslhs_jax._black_boxes import running
from sslhs_jax._studies.digest import digest


@dataclasses.dataclass(slots=True)
class Slots:
    load: object


class Private:
    def __init__(self, load):
        self._load = load

    def __call__(self):
        return self._load


class Layer(eqx.Module):
    weight: jax.Array


class Tags(set):
    pass


class Mesh(enum.Enum):
    COARSE = 1
    FINE = 2


def ring(n):
    nodes = [Slots([label]) for label in range(12)]
    for node in nodes:
        node.load += nodes
    return nodes, nodes[n]


def twins(n):
    parents = [[label] for label in "ab"]
    for parent in parents:
        parent.append([parent])
    return parents, parents[n - 1][1]


def local_class(n):
    class Law:
        def __call__(self):
            return n

    return Law()


def module(n):
    made = types.ModuleType("settings")
    made.LOAD = n
    return made


KINDS = {
    "slots": Slots,
    "private": Private,
    "class attribute": lambda n: type("Settings", (), {"load": n})(),
    "method": lambda n: Private(n).__call__,
    "local class": local_class,
    "class lambda": lambda n: type("Law", (), {"at": [lambda _: 1, lambda _: 2][n - 1]})(),
    "enum": Mesh,
    "enum keys": lambda n: {Mesh.COARSE: n, Mesh.FINE: 0, "other": 0},
    "set": lambda n: {"a", "b", "c", frozenset("def"), n},
    "set subclass": lambda n: Tags(["a", "b", "c", n]),
    "counter": lambda n: collections.Counter({"a", "b", "c", n}),
    "order": lambda n: collections.OrderedDict.fromkeys([n, 3 - n]),
    "proxy": lambda n: types.MappingProxyType({"a": n}),
    "boundaries": lambda n: ["a;b;c"[: 2 * n - 1], "a;b;c"[2 * n :]],
    "text or number": lambda n: [1, "1"][n - 1],
    "huge": lambda n: 10**5000 + n,
    "date": lambda n: datetime.date(2020, 1, n),
    "fraction": lambda n: fractions.Fraction(1, n),
    "decimal": decimal.Decimal,
    "range": range,
    "pattern": lambda n: re.compile("a" * n),
    "path": lambda n: Path("a" * n),
    "dtype": lambda n: np.zeros(2, ["f8", "i8"][n - 1]),
    "bare dtype": lambda n: [jnp.float32, jnp.float16][n - 1],
    "bfloat16": lambda n: jnp.asarray(n, jnp.bfloat16),
    "long double": lambda n: 1 + n * np.finfo(np.longdouble).eps * np.ones(2, np.longdouble),
    "time unit": lambda n: np.timedelta64(1, "sh"[n - 1]),
    "objects": lambda n: np.array([Slots(n), "a"], object),
    "strings": lambda n: np.array(["a" * 30 + str(n)], np.dtypes.StringDType()),
    "records": lambda n: np.array([(1, n)], np.dtype("i1, f8", align=True)),
    "mask": lambda n: np.ma.masked_equal([1, 2], n),
    "key": jax.random.key,
    "generator": np.random.default_rng,
    "sparse": lambda n: sparse.csr_array(np.eye(3, k=n)),
    "cell": lambda n: pd.DataFrame({"part": ["beam"], "load": [n]}),
    "header": lambda n: pd.DataFrame({n: [1.0]}),
    "index": lambda n: pd.Series([1.0], pd.MultiIndex.from_tuples([("a", n)])),
    "nullable": lambda n: pd.Series([2**60 + n, None], dtype="Int64"),
    "category": lambda n: pd.Series(["a"], dtype=pd.CategoricalDtype(["a", str(n)])),
    "zone": lambda n: pd.date_range("2020", periods=2, tz=["UTC", "Europe/Oslo"][n - 1]),
    "polars": lambda n: pl.DataFrame({"part": ["beam", None], "load": [2**60 + n, None]}),
    "nanoseconds": lambda n: pl.Series([n]).cast(pl.Datetime("ns")),
    "xarray": lambda n: xr.DataArray([1.0], {"x": [n]}),
    "scipy": stats.norm,
    "spline": lambda n: interpolate.CubicSpline([0, 1, 2], [0, n, 0]),
    "equinox": lambda n: Layer(jnp.ones(n)),
    "ufunc": lambda n: [np.sin, special.erf][n - 1],
    "library function": lambda n: [jnp.tanh, jax.nn.relu][n - 1],
    "code": lambda n: [lambda x: x + 1, lambda x: x - 1][n - 1],
    "closure": lambda n: lambda: n,
    "default": lambda n: lambda x=n: x,
    "global": lambda n: eval("lambda: [LOAD for _ in 'a']", {"LOAD": n}),
    "module": module,
    "global module": lambda n: eval("lambda: settings.LOAD", {"settings": module(n)}),
    "partial": lambda n: functools.update_wrapper(functools.partial(max, n), max),
    "jit": lambda n: jax.jit(lambda x: x * n),
    "cached": lambda n: functools.cache(lambda: n),
    "lock and logger": lambda n: [threading.Lock(), logging.getLogger("model"), n],
    "graph": ring,
    "twins": twins,
    "deep": lambda n: functools.reduce(lambda inner, _: [inner], range(3_000), n),
    "shared": lambda n: functools.reduce(lambda inner, _: [inner, inner], range(100), n),
}


def digests():
    return {name: digest(make(1)) for name, make in KINDS.items()}


@pytest.mark.parametrize("name", KINDS)
def test_content_decides(name):
    make = KINDS[name]
    assert digest(make(1)) == digest(make(1)) != digest(make(2))


@pytest.mark.slow
def test_another_process_agrees():
    code = "import conftest, json, test_digest; print(json.dumps(test_digest.digests()))"
    settings = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, env=settings
    )
    assert json.loads(printed) == digests()


def test_the_digest_of_data_never_changes():
    names = ("slots", "enum keys", "set", "path", "dtype", "sparse", "cell", "graph", "date")
    assert (
        digest([KINDS[name](1) for name in names])
        == "whole:07842b8bc31cfa2058e273476ebcc5928ee76341c7bb31ec4761e3c9fc9fef24"
    )


def test_layout_and_caches_do_not_count():
    table = np.arange(6.0).reshape(2, 3)
    for same in (np.asfortranarray(table), table.astype(">f8"), jnp.asarray(table)):
        assert digest(same) == digest(table)
    assert digest({"a": 1.0, "b": 2}) == digest({"b": 2, "a": np.float64(1)})
    column = pl.Series([1, 2])
    assert digest(pl.concat([column[:1], column[1:]], rechunk=False)) == digest(column)
    used = [KINDS[name](1) for name in ("sparse", "cell", "mask", "xarray", "scipy", "slots")]
    before = digest(used)
    repr(copy.deepcopy(used)), repr(used), used[0].sum(), used[1].loc[0], used[3].sel(x=1)
    used[4].rvs()
    assert digest(used) == before


TREES = st.recursive(
    st.none() | st.booleans() | st.integers(0, 1) | st.text("1;:", max_size=2),
    lambda parts: st.lists(parts, max_size=3) | st.dictionaries(st.text("a;", max_size=1), parts),
)


@given(st.lists(TREES, min_size=5, max_size=20))
def test_digests_are_equal_just_when_content_is(trees):
    pairs = {(json.dumps(tree, sort_keys=True), digest(tree)) for tree in trees}
    assert len(pairs) == len(dict(pairs)) == len({hashed for _, hashed in pairs})


def model(y, args):
    return y[0]


def run(path, args, function=model):
    options = {"key": 0, "budget": 64, "method": sj.MonteCarlo()}
    return sj.estimate(sj.BlackBox(function), 1, args=args, checkpoint=path, **options).mean


def failed_study(args):
    def model(y, args):
        return y[0] if y[0] < 0.9 else np.nan

    with pytest.raises(sj.EvaluationError) as caught:
        run(None, args, model)
    return caught.value.study


@pytest.mark.parametrize("name", ["cell", "key", "enum keys", "twins"])
def test_a_checkpoint_takes_only_its_own_args(name, tmp_path):
    path, make = tmp_path / "run", KINDS[name]
    assert run(path, make(1)) == run(path, make(1)) == run(None, make(1))
    with pytest.raises(sj.StudyFileError, match="`args` differ"):
        run(path, make(2))


def test_hidden_content_is_refused_before_any_work(tmp_path):
    with open(os.devnull) as log:
        with pytest.raises(TypeError, match=r"`TextIOWrapper` in a `Slots`.*closure"):
            run(tmp_path / "run", {"solver": Slots(log)})
        assert not list(tmp_path.iterdir())
    first, second = Private(None), Private(None)
    first._load = second._load = {first, second}
    for hidden in (first, (n for n in "a"), np.frompyfunc(lambda x: x, 1, 1)):
        with pytest.raises(TypeError, match="cannot read"):
            digest(hidden)


def test_a_run_without_a_checkpoint_takes_no_digest(monkeypatch):
    monkeypatch.setattr(running, "digest", lambda args: pytest.fail("digested"))
    assert run(None, 1.0) == run(None, 2.0)


def test_the_study_of_an_error_knows_its_args(tmp_path):
    path = tmp_path / "run"
    failed_study(Slots(1)).save(path)
    with pytest.raises(sj.StudyFileError, match="`args` differ"):
        run(path, Slots(2))
    assert run(path, Slots(1)) == run(None, Slots(1))


def test_the_study_of_an_error_goes_on_with_hidden_content(tmp_path):
    path, hidden = tmp_path / "run", threading.local()
    failed_study([1, hidden]).save(path)
    with pytest.raises(sj.StudyFileError, match="`args` differ"):
        run(path, [2, hidden])
    with pytest.warns(UserWarning, match="only a part of its `args`"):
        assert run(path, [1, hidden]) == run(None, 1)


def test_a_released_digest_warns_whenever_it_leaves_content_out(tmp_path, monkeypatch):
    path = tmp_path / "run"
    released = "acee09d96080cba04c79dec55975e8a9520ccb2419531a6378909ac081e3d5e2"
    with monkeypatch.context() as patch:
        patch.setattr(running, "digest", lambda args: released)
        mean = run(path, [1.0, Slots(1), Private(1), KINDS["cell"](1)])
    for load in (1, 2):
        with pytest.warns(UserWarning, match="only a part of its `args`"):
            assert run(path, [1.0, Slots(load), Private(1), KINDS["cell"](1)]) == mean
    for other in (None, [2.0, Slots(1), Private(1), KINDS["cell"](1)]):
        with pytest.raises(sj.StudyFileError, match="`args` differ"):
            run(path, other)
