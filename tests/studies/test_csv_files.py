import numpy as np
import pytest

import sslhs_jax as sj
from sslhs_jax._studies.values.csv_files import read_csv

PLAIN = "id,value\n1,2.5\n0,-0.0125\n2,\n"


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r").encode(),
        b"sep=;\r\nid;value\r\n1;2,5\r\n0;-1,25E-02\r\n2;#N/A\r\n;\r\n",
        'Résultats\n\n"ID","value",\n"1.0"," 2.5",\n0,-1.25D-2,\n2,NaN,\n'.encode("cp1252"),
    ],
)
def test_files_as_spreadsheets_save_them(data, tmp_path):
    (tmp_path / "file").write_bytes(data)
    np.testing.assert_equal(
        read_csv(tmp_path / "file"), ([1, 0, 2], {"value": [2.5, -0.0125, np.nan]})
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id;value\n0;1,234\n", "thousands separator"),
        ("id,value\n0,1,5\n", "without a name"),
        ('id,value\n0,0.25\n1,"1,234"\n', "line 3"),
        ("id;value\n1.000;2\n", "plain whole number"),
        ("id,value\n0,12%\n", "not a plain number"),
        ("0,1.5\n", "no header"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "file").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_csv(tmp_path / "file")


def test_failed_jobs_stay_pending_and_inputs_are_checked(tmp_path):
    study, path = sj.Study({"speed": (1, 2), "mass": (0, 1)}, key=0, budget=150), tmp_path / "file"
    table = study.to_pandas(pending=True)
    study.ask_csv(path)
    np.testing.assert_array_equal(read_csv(path)[1]["mass"], table.mass)
    table["value"] = table.speed.where(table.id != 7)
    table.assign(mass=table.mass.sort_values().to_numpy()).to_csv(path, index=False)
    with pytest.raises(ValueError, match="sorted alone"):
        study.tell_csv(path)
    table[::-1].to_csv(path, index=False)
    with pytest.warns(UserWarning, match="still pending"):
        study.tell_csv(path)
    assert study.ids.tolist() == [7]
    np.testing.assert_array_equal(study.values, study.points["speed"])
