"""A results file is read as its writer meant it, or refused with its cause."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import sslhs_jax as sj

PLAIN = "id,value\n1,2.5\n0,-0.0125\n2,\n"


def new_study(inputs=2):
    return sj.Study(inputs, key=0, budget=16, method=sj.MonteCarlo())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.csv"


def tell_text(study, path, text, **options):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    study.tell_csv(path, **options)
    return study


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r"),
        "sep=;\r\nid;value\r\n1;2,5\r\n0;-1,25E-02\r\n2;#N/A\r\n;\r\n",
        'Résultats\n\n"ID","value",\n"1.0"," 2.5",\n0,-1.25D-2,\n2,NaN,\n'.encode("cp1252"),
        '"","id","value"\n"1",1e+00,2.5\n"2",0,-0.0125\n"3",2,NA\n',  # R's write.csv
        '"";"id";"value"\n"1";1;2,5\n"2";0;-0,0125\n"3";2;NA\n',  # write.csv2
        '"id" "value"\n"2" 1 2.5\n"1" 0 -0.0125\n"3" 2 NA\n',  # write.table
        "id\tvalue\n1\t1\t2.5\n2\t0\t-0.0125\n3\t2\tNA\n",  # The same, without quotes.
        ",Unnamed: 0,index,id,value\n0,0,5,1,2.5\n1,1,6,0,-0.0125\n2,2,7,2,\n",
        "# results for each id\n# id value\n1.000 2.5\n0.000 -0.0125\n2.000 nan\n# end\n",
        'host,id,value,at,note\nn7,1,2.5,2026-01-02,"ok, id 1"\nn8,0,-0.0125,10:15,\nn7,2,,,died\n',
        "id,value\n1,2.5,looks high\n0,-0.0125\nid,value\n2,\n",
        "id,value\njob_1,2.5\njob_0,-0.0125\njob_2,\n",
        "id,job_name,value\n1,job_1,2.5\n0,job_0,-0.0125\n2,job_2,\n",
    ],
)
def test_files_as_scripts_and_spreadsheets_save_them(text, path):
    study = tell_text(new_study(), path, text, substitute=7.0)
    assert_array_equal(study.values, [-0.0125, 2.5, 7])
    assert study.substituted.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id;value\n0;1,234\n", "thousands separator"),
        ("id,value\n0,1,5\n", "without a name"),
        ("id,value\n1,0,5\n2,1,25\n", "without a name"),
        ('id,value\n0,0.25\n1,"1,234"\n', "line 3"),
        ("id;value\n1.000;2\n", "plain whole number"),
        ("id,value\n0,12%\n", "not a plain number"),
        ("id,stress,seconds\n0,3.2 MPa,60\n", "'stress' is not a plain number"),
        ("id,stress,seconds\n0,3.2,60\n1,failed,60\n", "line 3"),
        ("id,stress\n0,unstable\n", "not a plain number"),
        ("id,stress,seconds\n0,failed,60\n", "'stress' is not a plain number"),
        ("# id,stress\n0,3.2\n# id,seconds\n1,60\n", "other headers"),
        ("0,1.5\n", "no header"),
        ("1.5\n" * 16, "no header"),
        ('"","x"\n' + "".join(f'"{row + 1}",1.5\n' for row in range(16)), "pending ids"),
        (",0,1\n" + "".join(f"{row},{15 - row},1.5\n" for row in range(16)), "seems to number"),
        ("ID,point_id,value\n0,1,1.5\n", "Call that one `id`"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(text, cause, path):
    study = new_study()
    with pytest.raises(ValueError, match=cause):
        tell_text(study, path, text)
    assert len(study.ids) == 16


WRITERS = [
    lambda path, rows: pd.DataFrame(rows, columns=["id", "value"]).to_csv(path),
    lambda path, rows: pd.Series(rows[:, 1], rows[:, 0].astype(int)).to_csv(path),
    lambda path, rows: pd.DataFrame(rows, columns=["run", "value"]).to_csv(path),
    lambda path, rows: np.savetxt(path, rows),
    lambda path, rows: np.savetxt(path, rows, delimiter=","),
    lambda path, rows: np.savetxt(path, rows, header="id value"),
    lambda path, rows: np.savetxt(path, rows, header="id, value"),
    lambda path, rows: np.savetxt(path, rows, header="id value", delimiter=","),
    lambda path, rows: np.savetxt(path, rows, header="id value", delimiter="\t"),
]


@settings(max_examples=5)
@given(st.permutations(range(16)), st.lists(st.floats(-1e30, 1e30), min_size=16, max_size=16))
def test_default_writers_lose_no_digit_in_any_order(tmp_path_factory, order, values):
    path = tmp_path_factory.mktemp("csv") / "file"
    for write in WRITERS:
        study = new_study()
        write(path, np.c_[study.ids, values][order])
        study.tell_csv(path)
        assert_array_equal(study.values, values)


def test_failed_jobs_stay_pending_and_inputs_are_checked(path):
    study = sj.Study({"speed": (1, 2), "mass": (0, 1)}, key=0, budget=150)
    study.ask_csv(path)
    table = study.to_pandas(pending=True)
    assert_allclose(pd.read_csv(path), table)
    table["value"] = table.speed.where(table.id != 7)
    table.assign(mass=table.mass.sort_values().to_numpy()).to_csv(path, index=False)
    with pytest.raises(ValueError, match="sorted alone"):
        study.tell_csv(path)
    table[::-1].to_csv(path, index=False)
    with pytest.warns(UserWarning, match="still pending"):
        study.tell_csv(path)
    assert study.ids.tolist() == [7]
    assert_array_equal(study.values, study.points["speed"])


@pytest.mark.parametrize(
    "name", ["id", "ID", "run", "index", "value", "substituted", "Länge", "=1+1", "'-x"]
)
def test_an_input_may_have_any_name(name, path):
    study = new_study({name: (1, 2), "OD": (3, 4)})
    study.ask_csv(path)
    table = pd.read_csv(path).assign(wall=study.ask()[name])
    table[::-1].to_csv(path, encoding="cp1252")
    study.tell_csv(path)
    assert_array_equal(study.values, study.points[name])


def test_inputs_are_known_under_the_names_that_r_gives_them(path):
    study = new_study()
    table = study.to_pandas(pending=True).set_axis(["id", "y.0.", "y.1."], axis=1)
    table.assign(value=table["y.0."]).to_csv(path)
    study.tell_csv(path)
    assert_array_equal(study.values, study.points[:, 0])


@pytest.mark.parametrize(
    "model",
    [
        lambda y: y[:, 0],
        lambda y: pd.Series(y[:, 0], name="stress"),
        lambda y: {"value": y[:, 0]},
        lambda y: y[:, :1] * np.arange(12),
        lambda y: {"z": {"b": y, "a": y[:, 0] + 1j}, "k": y[:, 1]},
    ],
)
def test_a_study_reads_its_own_table(model, path):
    first, second = new_study(), new_study()
    first.tell(model(first.ask()))
    first.to_pandas().to_csv(path)
    second.tell(model(second.ask()[:1]), [0])
    second.tell_csv(path)
    assert_equal(second.values, first.values)


def test_a_table_of_several_rounds_rebuilds_its_study_or_changes_nothing(path):
    first, second = (sj.Study(2, key=0, budget=150) for _ in range(2))
    while not first.done:
        first.tell(np.where(first.ids == 3, np.nan, first.ask().sum(1)), substitute=1.0)
    table = first.to_pandas()
    table.assign(**{"y[0]": table["y[0]"].where(table.id != 100, 5)}).to_csv(path)
    with pytest.raises(ValueError, match="id 100 has"):
        second.tell_csv(path)
    assert not len(second.values)
    table.to_csv(path)
    second.tell_csv(path)
    assert_array_equal(second.substituted, first.substituted)
    assert second.result().mean == first.result().mean


def test_a_lone_column_keeps_its_name_after_saving(path, tmp_path):
    tell_text(new_study(), path, "id,stress\n0,1.5\n").save(tmp_path / "study")
    study = sj.Study.load(tmp_path / "study")
    for name in ("seconds", "value"):
        with pytest.raises(TypeError, match=f"'stress'.*'{name}'"):
            tell_text(study, path, f"id,{name}\n1,600\n")
    with pytest.raises(TypeError, match="`columns`"):
        tell_text(study, path, "id,seconds,stress\n1,600,2.5\n")
    study.tell_csv(path, columns="stress")
    study.tell({"stress": 3.5}, 2)
    study.tell(4.5, 3)
    assert_array_equal(study.values, [1.5, 2.5, 3.5, 4.5])


def test_a_file_goes_on_from_a_dict(path):
    study = new_study()
    study.tell({"stress": 1.5}, 0)
    with pytest.raises(TypeError, match="same form"):
        tell_text(study, path, "id,seconds\n1,600\n")
    tell_text(study, path, "id,stress,remark\n1,2.5,\n")
    assert_equal(study.values, {"stress": [1.5, 2.5]})


def test_columns_are_taken_as_named(path):
    text = "id,a,b,c,ok\n0,1,2,3 s,True\n"
    assert [*tell_text(new_study(), path, text, columns=["ok", "a"]).values.items()] == [
        ("ok", 1),
        ("a", 1),
    ]
    with pytest.raises(ValueError, match="no column 'd'"):
        tell_text(new_study(), path, text, columns="d")


def test_numbers_in_a_header_name_outputs_and_not_points(path):
    study = tell_text(new_study(), path, "id,0,1\n1,2,3\n0,4,5\n")
    assert_equal(study.values, {"0": [4, 2], "1": [5, 3]})


def test_an_empty_column_is_never_dropped_in_silence(path):
    with pytest.warns(UserWarning, match="still pending"):
        assert len(tell_text(new_study(), path, "id,stress,seconds\n0,,60\n").ids) == 16
    text = "id,stress,remark\n" + "".join(f"{id_},1.5,\n" for id_ in range(16))
    with pytest.warns(UserWarning, match=r"\['remark'\] hold no numbers"):
        assert_allclose(tell_text(new_study(), path, text).values, 1.5)


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", "-x", "+x", "\t=1"])
def test_a_name_that_looks_like_a_formula_is_written_as_text(name, path):
    study = new_study({name: (1, 2)})
    study.ask_csv(path)
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["id", f"'{name}"]
    for saved in (header[1], name):  # A spreadsheet may keep the apostrophe, or drop it.
        lines = [f"{id_},{point},7" for id_, point in rows]
        told = tell_text(new_study({name: (1, 2)}), path, "\n".join([f"id,{saved},out", *lines]))
        assert_array_equal(told.values, np.full(16, 7))


def test_a_column_in_another_case_is_an_input_only_if_it_holds_that_input(path):
    def text(study, time):
        rows = zip(study.ids, study.ask()["rate"], time, strict=True)
        return "\n".join(["ID,RATE,T,STRESS", *(f"{i},{a},{t},7" for i, a, t in rows)])

    study = new_study({"rate": (0, 1), "t": (0, 1)})
    assert_array_equal(tell_text(study, path, text(study, study.ask()["t"])).values, np.full(16, 7))
    study = new_study({"rate": (0, 1), "t": (0, 1)})
    with pytest.warns(UserWarning, match="'T' does not hold the input 't'"):
        tell_text(study, path, text(study, 300 + study.ids))
    assert [*study.values] == ["T", "STRESS"]


@settings(max_examples=100)
@given(
    st.tuples(st.text("aTÄöüßéñç°µ²€_", min_size=1, max_size=12), st.just("cp1252"))
    | st.tuples(
        st.text("aTöΔμж圧力✓_", min_size=1, max_size=12),
        st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    )
)
def test_a_name_survives_each_encoding_that_spreadsheets_save(tmp_path_factory, saved):
    name, encoding = saved
    text = f"id,x{name},other\n0,1.5,2\n1,2.5,3\n".encode(encoding)
    assume(encoding != "cp1252" or "\ufffd" in text.decode(errors="replace"))
    study = tell_text(new_study(), tmp_path_factory.mktemp("csv") / "file", text)
    assert [*study.values] == [f"x{name}", "other"]
