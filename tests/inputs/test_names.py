import jax
import numpy as np
import pytest
from checks import assert_within_errors
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs

INPUTS = {"speed": (1, 2), "mass": sj.Normal(5, 0.5)}
PLAIN = {"key": 0, "budget": 100, "method": sj.MonteCarlo()}  # The method that compiles fastest.


@pytest.mark.slow
def test_names_keep_the_users_order_everywhere():
    result = sj.estimate(lambda y: y["mass"] * y["speed"], INPUTS, key=0, budget=1_000)
    plain = sj.estimate(lambda y: y[1] * y[0], list(INPUTS.values()), key=0, budget=1_000)
    assert result.mean == plain.mean
    indices = jax.jit(lambda same: same)(result.sensitivity())
    assert indices.names == ("speed", "mass")
    assert indices.total[0] > indices.total[1]
    assert "speed" in str(indices)
    assert [each.get_text() for each in sj.plot.sensitivity(indices).get_xticklabels()] == list(
        INPUTS
    )
    for table in (indices.to_pandas(), indices.to_polars()):
        assert list(table["input"]) == list(INPUTS)
        assert list(table["total"]) == indices.total.tolist()
    assert result.to_pandas().loc[0, ["mean", "status"]].tolist() == [result.mean, "OK"]


@pytest.mark.slow
def test_a_table_has_a_row_for_each_output_and_run():
    runs = sj.estimate(lambda y: {"a": y[0], "b": y}, 2, **PLAIN, replications=3)
    table = runs.to_pandas().set_index(["output", "replication"])
    assert table.loc["b[1]", "mean"].tolist() == runs.mean["b"][:, 1].tolist()
    assert len(table) == len(runs.to_polars()) == 9


def test_a_name_may_hold_a_vector_and_names_may_share_a_joint():
    inputs = {
        "z": sj.Normal(np.arange(2.0)),
        ("x", "a"): sj.MultivariateNormal([3, 4], np.eye(2)),
        "c": [(0, 1), (5, 6)],
    }
    result = sj.estimate(lambda y: y, inputs, **PLAIN)
    assert_within_errors(result, {"z": np.arange(2), "x": 3, "a": 4, "c": np.array([0.5, 5.5])})
    assert read_inputs(inputs).names.labels == ("z[0]", "z[1]", "x", "a", "c[0]", "c[1]")


@pytest.mark.parametrize("bad", [(2, 1), sj.Normal(0, -1), 3.0, "wide", stats.norm(0, -1)])
def test_an_error_names_the_input(bad):
    with pytest.raises((TypeError, ValueError), match="Input 'mass'"):
        read_inputs({"speed": (1, 2), "mass": bad})


def test_a_failing_point_is_given_by_name():
    with pytest.raises(sj.NonFiniteError, match=r"\{'speed': .*, 'mass': "):
        sj.estimate(lambda y: (y["speed"] - 1.5) ** 0.5, INPUTS, **PLAIN)


def test_a_salib_problem_means_what_it_does_there():
    laws = {
        "unif": ([1, 3], stats.uniform(1, 2)),
        "norm": ([1, 3], stats.norm(1, 3)),
        "lognorm": ([1, 0.5], stats.lognorm(0.5, scale=np.e)),
        "logunif": ([1, 30], stats.loguniform(1, 30)),
        "triang": ([1, 3, 0.25], stats.triang(0.25, 1, 2)),
        "truncnorm": ([0, 5, 1, 2], stats.truncnorm(-0.5, 2, 1, 2)),
        "weibull": ([2, 3], stats.weibull_min(2, scale=3)),
    }
    bounds = [numbers for numbers, _ in laws.values()]
    inputs = read_inputs({"num_vars": 7, "names": [*laws], "bounds": bounds, "dists": [*laws]})
    assert inputs.names.labels == tuple(laws)
    expected = [law.ppf(0.3) for _, law in laws.values()]
    np.testing.assert_allclose(inputs.quantile(np.full(7, 0.3)), expected)


@pytest.mark.parametrize(
    ("kind", "bounds"), [("beta", [1, 2]), ("unif", [1, 2, 3]), ("truncnorm", [0, 1, 0, -1])]
)
def test_what_salib_does_not_have_is_refused(kind, bounds):
    with pytest.raises(ValueError, match=f"Input 'a': SALib has no '{kind}'"):
        read_inputs({"names": ["a"], "bounds": [bounds], "dists": [kind]})


def test_a_study_asks_by_name_and_saves_its_names(tmp_path):
    study = sj.Study(INPUTS, **PLAIN)
    points = study.ask()
    assert list(points) == list(INPUTS)
    assert study.to_polars(pending=True).columns == ["id", *INPUTS]
    study.tell({"momentum": points["speed"] * points["mass"]})
    study.save(tmp_path / "study")
    table = sj.Study.load(tmp_path / "study").to_pandas()
    assert list(table) == ["id", *INPUTS, "momentum", "substituted"]
    assert (table.momentum == table.speed * table.mass).all()
    with pytest.raises(sj.StudyFileError, match="other `inputs`"):
        sj.Study.load(tmp_path / "study", inputs=dict(zip("ab", INPUTS.values(), strict=True)))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_black_box_gets_a_dict(vectorized):
    box = sj.BlackBox(lambda y: y["speed"] * y["mass"], vectorized)
    assert_within_errors(sj.estimate(box, INPUTS, **PLAIN), 7.5)
