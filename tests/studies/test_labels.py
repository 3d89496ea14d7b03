"""Values that carry ids or names go where those say, or are refused."""

import collections
import csv
import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sslhs_jax as sj
from sslhs_jax._tables.ids import Asked, index_of, locate


def new_study():
    return sj.Study(2, key=0, budget=150)


def load(points):
    return points[..., 0] + 2 * points[..., 1]


def told(study):
    values = study.values
    if isinstance(values, dict):
        assert list(values) == ["load"]
        return values["load"]
    return values


def table(ids, values):
    return pd.DataFrame({"id": ids, "load": values})


def text(ids, values):
    return io.StringIO(table(ids, values).to_csv(index=False))


def job_names(ids):
    return [f"job_{id_}" for id_ in ids]


LABELLED = {
    "float ids": lambda ids, values: (values, ids.astype(float)),
    "text ids": lambda ids, values: (values, list(map(str, ids))),
    "dict": lambda ids, values: (dict(zip(ids, values, strict=True)),),
    "json": lambda ids, values: ({str(i): {"load": v} for i, v in zip(ids, values, strict=True)},),
    "columns": lambda ids, values: ({"id": ids, "load": values},),
    "records": lambda ids, values: (table(ids, values).to_dict("records"),),
    "named tuples": lambda ids, values: (table(ids, values).itertuples(index=False),),
    "rows": lambda ids, values: ([row for _, row in table(ids, values).iterrows()],),
    "csv": lambda ids, values: (csv.DictReader(text(ids, values)),),
    "genfromtxt": lambda ids, values: (
        np.genfromtxt(text(ids, values), delimiter=",", names=True),
    ),
    "pandas": lambda ids, values: (table(ids, values),),
    "pandas index": lambda ids, values: (table(ids, values).set_index("id"),),
    "pandas and ids": lambda ids, values: (table(ids, values), np.sort(ids)),
    "job names": lambda ids, values: (pd.Series(values, job_names(ids)),),
    "job column": lambda ids, values: (pd.DataFrame({"job": job_names(ids), "load": values}),),
    "polars": lambda ids, values: (pl.DataFrame({"load": values, "ID": ids * 1.0}),),
    "lazy polars": lambda ids, values: (pl.LazyFrame({"id": ids, "load": values}),),
    "xarray": lambda ids, values: (xr.DataArray(values, {"id": ids}, "id"),),
    "xarray rows": lambda ids, values: (list(xr.DataArray(values, {"id": ids}, "id")),),
    "dataset": lambda ids, values: (xr.Dataset({"load": ("run", values)}, {"id": ("run", ids)}),),
}


@settings(max_examples=3)
@given(st.permutations(range(50)), st.integers(1, 49))
def test_any_shuffle_in_any_container_gives_the_same_values(order, cut):
    for name, arguments in LABELLED.items():
        study = new_study()
        values = load(study.ask())
        parts = [order] if name == "job names" else [order[:cut], order[cut:]]
        for ids in map(np.array, parts):
            study.tell(*arguments(ids, values[ids]))
        assert_array_equal(told(study), values, name)


@pytest.mark.parametrize(
    "arguments",
    [
        *LABELLED.values(),
        lambda ids, values: (pd.Series(values, ids),),
        lambda ids, values: ({"load": pd.Series(values, ids)},),
        lambda ids, values: (table(ids, values).sort_values("load")["load"], ids[values.argsort()]),
        lambda ids, values: (pd.Series(values, job_names(ids)).sort_index(),),
    ],
)
def test_shuffled_rounds_give_the_result_of_ordered_ones(arguments):
    rng, study = np.random.default_rng(0), new_study()
    while not study.done:
        order = rng.permutation(len(study.ids))
        study.tell(*arguments(study.ids[order], load(study.ask())[order]))
    assert_array_equal(told(study), load(study.points))


@pytest.mark.parametrize(
    "unlabelled",
    [
        pd.Series,
        lambda values: pd.Series(values, np.arange(len(values)) + 1),
        lambda values: pd.concat([pd.Series(values[:9]), pd.Series(values[9:])]),
        lambda values: pl.DataFrame({"load": values}),
        xr.DataArray,
    ],
)
def test_row_numbers_are_not_taken_for_ids(unlabelled):
    study = new_study()
    while not study.done:
        study.tell(unlabelled(load(study.ask())))
    assert_array_equal(told(study), load(study.points))


@pytest.mark.parametrize(
    ("doubtful", "complaint"),
    [
        (lambda ids, values: table(ids + 1, values), "No point has the id 50"),
        (lambda ids, values: table(np.maximum(ids, 1), values), "repeated"),
        (lambda ids, values: pd.Series(values, ids + 1000), "leave open"),
        (lambda ids, values: pd.Series(values, ids / 7).sort_index(), "leave open"),
        (lambda ids, values: table(ids, values).sort_values("load")["load"], "leave open"),
        (lambda ids, values: [r for _, r in pd.DataFrame(values, ids).iterrows()], "leave open"),
        (lambda ids, values: np.c_[ids, values], "seems to number"),
        (lambda ids, values: pd.DataFrame({"n": ids, "load": values}), "seems to number"),
        (lambda ids, values: {"a": pd.Series(values, ids), "b": values}, "one table"),
    ],
)
def test_doubtful_labels_are_refused(doubtful, complaint):
    study, ids = new_study(), np.random.default_rng(0).permutation(50)
    with pytest.raises(ValueError, match=complaint):
        study.tell(doubtful(ids, load(study.ask())[ids]))
    assert len(study.ids) == 50


def test_each_column_follows_its_own_labels():
    study = new_study()
    a, b = (pd.Series(column).rename_axis("id") for column in study.ask().T)
    study.tell({"a": a.sort_values(), "b": b.sort_values()})
    assert_array_equal(np.c_[study.values["a"], study.values["b"]], study.points)


@pytest.mark.parametrize(
    ("labelled", "labels"),
    [
        (lambda y: pd.Series(y, ["a", "b"]), lambda output: output[::-1]),
        (lambda y: xr.DataArray(y, {"name": ["a", "b"]}), lambda output: output[::-1]),
        (lambda y: xr.DataArray([y, 2 * y], dims=["a", "b"]), lambda output: output.T),
        (lambda y: pl.DataFrame({"a": y[:1], "b": y[1:]}), lambda output: output["b", "a"]),
    ],
)
def test_output_names_are_matched_after_saving_too(labelled, labels, tmp_path):
    study = new_study()
    first, *others = map(labelled, study.ask())
    study.tell(first, 0)
    study.save(tmp_path / "study")
    study = sj.Study.load(tmp_path / "study")
    with pytest.warns(UserWarning, match=r"order \['a', 'b'\]"):
        study.tell([labels(output) for output in others])
    assert_array_equal(study.values, [np.asarray(output) for output in [first, *others]])


def test_a_black_box_is_matched_by_its_output_names():
    def run(model):
        return sj.estimate(sj.BlackBox(model), 2, key=0, budget=50).mean

    with pytest.warns(UserWarning, match="matched by label"):
        mean = run(lambda y: pd.Series({"a": y[0], "b": 0.3 + y[1]}).sort_values())
    assert_allclose(np.sort(mean), [0.5, 0.8], atol=0.01)
    with pytest.raises(sj.EvaluationError, match="had the labels"):
        run(lambda y: pd.Series({"a" if y[0] < 0.5 else "b": y[1]}))


@pytest.mark.parametrize(
    "model",
    [
        lambda y: pd.Series(np.floor(4 * y[:, 0])).sort_values(),
        lambda y: pd.Series(np.arange(4.0)).iloc[(4 * y[:, 0]).astype(int)],
        lambda y: pd.Series(np.floor(4 * y[:, 0]), y[:, 1]),
    ],
)
def test_rows_of_a_vectorized_call_reach_their_points(model, tmp_path):
    box = sj.BlackBox(model, vectorized=True)
    sj.estimate(box, 2, key=0, budget=50, checkpoint=tmp_path / "study")
    study = sj.Study.load(tmp_path / "study")
    assert_array_equal(study.values, np.floor(4 * study.points[:, 0]))


@pytest.mark.parametrize(
    ("labels", "name", "source", "asked", "expected"),
    [
        ([7, 5, 6], None, "named", [5, 6, 7], [7, 5, 6]),  # These can only be ids.
        ([7, 5, 6], "load", "named", [5, 6, 7], ValueError),  # Or rows of a longer table.
        ([2, 0, 1], "load", "named", [1, 2, 0], None),  # Cut from one sorted table, with `ids`.
        ([2, 0, 1], None, "named", [5, 6, 7], ValueError),  # Sorted without `ids`.
        ([0, 2], None, "pending", [5, 6, 7], ValueError),  # Row numbers, and ids of a past round.
        ([3, 0, 4], None, "call", [0, 1, 2], None),  # The keys of lookups.
        ([2, 0, 1], None, "call", [0, 1, 2], ValueError),  # So may these be, by chance.
        (np.linspace(0.1, 0.9, 8), None, "call", [*range(8)], ValueError),  # Grouped by an input.
    ],
)
def test_moved_rows_follow_labels_that_can_only_be_ids(labels, name, source, asked, expected):
    index, asked = index_of(pd.Series(0.0, labels, name=name)), Asked(asked, source, range(8))
    if expected is ValueError:
        with pytest.raises(ValueError, match="leave open"):
            locate(index, asked)
    else:
        assert locate(index, asked) == expected


@pytest.mark.parametrize("failure", [None, np.nan, pd.NA])
@pytest.mark.parametrize("output", [load, np.array, tuple, lambda y: {"a": y, "b": y[0]}])
def test_a_failed_run_fits_any_form_even_if_it_comes_first(output, failure, tmp_path):
    together, apart = new_study(), new_study()
    outputs = [failure, *map(output, together.ask()[1:])]
    with pytest.raises(ValueError, match=r"missing.*ids \[0\]"):
        together.tell(outputs)
    together.tell(outputs, substitute=7.0)
    apart.tell(failure, 0, substitute=7.0)
    apart.save(tmp_path / "study")
    apart.tell(outputs[1:])
    apart.save(tmp_path / "study")
    np.testing.assert_equal(sj.Study.load(tmp_path / "study").values, together.values)
    assert together.substituted.tolist() == apart.substituted.tolist() == [True] + [False] * 49


def test_a_field_that_is_always_none_is_no_failure():
    study = new_study()
    outputs = [{"load": value, "error": None} for value in load(study.ask())]
    study.tell(outputs[0], 0)
    study.tell([*outputs[1:-2], {"load": None, "error": None}, None], substitute=0.0)
    assert study.substituted.tolist() == [False] * 48 + [True] * 2
    assert study.values["error"] is None


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_single_precision_is_named_where_it_loses_an_output():
    def run(offset, scale):
        box = sj.BlackBox(lambda y: offset + scale * float(y[0]))
        return sj.estimate(box, 2, key=0, budget=50)

    for offset, scale in [(1e-42, 1e-42), (0, 1e-60), (1e9, 1)]:
        with pytest.warns(RuntimeWarning, match="float32.*jax_enable_x64"):
            run(offset, scale)
    for offset, scale in [(1e-30, 1e-30), (0.1, 0), (0, 0), (300, 1)]:
        assert_allclose(run(offset, scale).mean, offset + scale / 2, rtol=0.01)
    with pytest.raises(ValueError, match=r"float32.*jax_enable_x64"):
        new_study().tell(1e40, 0)
    with pytest.warns(RuntimeWarning, match="count as failed"):
        new_study().tell(1e40, 0, substitute=0.0)
    box = sj.BlackBox(lambda y: 1e40 if y[0] > 0.9 else 1.0, substitute=0.0)
    with pytest.warns(RuntimeWarning, match="count as failed"):
        sj.estimate(box, 2, key=0, budget=50)


def test_evenly_spaced_labels_are_no_row_numbers():
    study = new_study()
    study.tell(pd.Series(load(study.ask())[::-1]), study.ids[::-1])
    ids, values = study.ids, load(study.ask())
    series = pd.Series(values, pd.RangeIndex(ids[0], ids[-1] + 1))
    for labelled in (series, {"load": series}, series.to_frame("load")):
        with pytest.raises(ValueError, match="leave open"):
            study.tell(labelled, ids[::-1])
    study.tell(series[::-1])
    assert_array_equal(study.values, load(study.points))


@pytest.mark.parametrize(
    "nested",
    [
        lambda ids, values: {"out": table(ids, values)},
        lambda ids, values: (pl.DataFrame({"id": ids, "load": values}),),
        lambda ids, values: [{"out": row} for row in table(ids, values).to_dict("records")],
        lambda ids, values: {"load": list(xr.DataArray(values, {"id": ids}, "id"))},
        lambda ids, values: [{"load": each} for each in xr.DataArray(values, {"id": ids}, "id")],
    ],
)
def test_ids_are_followed_at_any_depth(nested):
    study, order = new_study(), np.random.default_rng(0).permutation(50)
    values = load(study.ask())
    for ids in (order[:20], order[20:]):
        study.tell(nested(ids, values[ids]))
    assert_array_equal(jax.tree.leaves(study.values), [values])


def test_a_column_that_was_sorted_alone_is_refused():
    study, order = new_study(), np.random.default_rng(0).permutation(50)
    rows = table(order, load(study.ask())[order]).set_axis(pd.date_range("2026", periods=50))
    alone = rows.load.sort_values()
    for arguments in [
        (alone, rows.id),
        ({"id": rows.id, "load": alone},),
        ({"a": rows.load, "b": alone}, order),
    ]:
        with pytest.raises(ValueError, match="sorted alone"):
            study.tell(*arguments)


@pytest.mark.parametrize(
    "outputs",
    [
        lambda names, y: [[pd.Series(dict(zip(names, y, strict=True)))]],
        lambda names, y: {"out": [collections.namedtuple("Out", [*names])(*y)]},
        lambda names, y: pl.Series([dict(zip(names, y, strict=True))]),
        lambda names, y: [pl.Series([dict(zip(names, y, strict=True))])],
        lambda names, y: [xr.DataArray(y, {"part": ("x", [*names])}, "x")],
    ],
)
def test_names_are_matched_at_any_depth(outputs):
    study = new_study()
    study.tell(outputs("ab", [1.0, 2.0]), [0])
    with pytest.warns(UserWarning, match="matched by label"):
        study.tell(outputs("ba", [2.0, 1.0]), [1])
    with pytest.raises(TypeError, match="had the labels"):
        study.tell(outputs("ac", [1.0, 2.0]), [2])
    assert np.ravel(jax.tree.leaves(study.values)).tolist() == [1, 2, 1, 2]


@pytest.mark.parametrize(
    "named",
    [
        lambda name: pd.Series([1.0], name=name),
        lambda name: pl.Series(name, [1.0]),
        lambda name: xr.DataArray([1.0], name=name),
        lambda name: [xr.DataArray(1.0, name=name)],
        lambda name: xr.DataArray([[1.0, 2.0]], dims=["point", name]),
    ],
)
def test_another_name_is_refused(named):
    study = new_study()
    study.tell(named("stress"), [0])
    study.tell(named("stress"), [1])
    with pytest.raises(TypeError, match=r"'stress'.*'seconds'"):
        study.tell(named("seconds"), [2])


def test_a_substitute_is_matched_by_name():
    with pytest.raises(TypeError, match="same form"):
        new_study().tell([{"a": 1.0, "b": 2.0}, None], [0, 1], substitute={"a": 0.0})


def test_values_with_ids_may_be_told_twice_even_if_they_ended_a_round():
    for name, arguments in LABELLED.items():
        study = new_study()
        ids, values = study.ids, load(study.ask())
        for _ in range(2):
            study.tell(*arguments(ids, values))
        assert_array_equal(told(study), values, name)
    with pytest.raises(ValueError, match="No points are waiting"):
        study.tell(values)


def test_columns_of_runs_that_were_sorted_alone_are_refused():
    runs = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["a", "b", "load"])
    inputs, runs = {"a": (0, 1), "b": (0, 1)}, runs.sort_values("load")
    with pytest.raises(ValueError, match="sorted alone"):
        sj.Surrogate.fit(inputs, {"a": runs.a, "b": runs.b.sort_values()}, runs.load.to_numpy())
    with pytest.raises(ValueError, match="differ in their index"):
        sj.Surrogate.fit(inputs, {"a": runs.a, "b": runs.b}, runs.load.sort_index())
