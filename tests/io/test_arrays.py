import warnings

import numpy as np
import pandas as pd
import pytest

import jaxepi as jx

MATRIX = [[3.5, 1.5], [0.5, 2.0]]
AGES = ["0-17", "18+"]


def written(tmp_path, text, name="contacts.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("3.5,1.5\n0.5,2\n", None),
        ("3.5  1.5\n0.5  2\n", None),
        ("3,5;1,5\n0,5;2\n", None),
        ('"","V1","V2"\n"1",3.5,1.5\n"2",0.5,2\n', None),
        (",0,1\n0,3.5,1.5\n1,0.5,2\n", None),
        ("0-17,18+\n3.5,1.5\n0.5,2\n", AGES),
        ("0-17,3.5,1.5\n18+,0.5,2\n", AGES),
        ("Made up\n\nage,0-17,18+\n0-17,3.5,1.5\n18+,0.5,2\n\nSource: none\n", AGES),
        (",18+,0-17\n0-17,1.5,3.5\n18+,2,0.5\n", AGES),
        ('"X0.17" "X18."\n"0-17" 3.5 1.5\n"18+" 0.5 2\n', AGES),
        ("age,0,18\n0,3.5,1.5\n18,0.5,2\n", ["0", "18"]),
    ],
)
def test_rows_stay_rows_however_the_file_is_labelled(tmp_path, text, labels):
    contacts = jx.read_contacts(written(tmp_path, text))
    assert contacts.values.tolist() == MATRIX
    assert [x.values.tolist() for x in contacts.coords.values()] == [labels] * 2 * bool(labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6\n", "2 rows and 3 columns"),
        ("1,2\n3,4\n5,6\n", "3 rows and 2 columns"),
        ("1,2\n-3,4\n", 'row 2, column "1" has -3'),
        ("1,2\n3,\n", 'row 2, column "2" is missing'),
        (",a,b\na,1,NA\nb,3,4\n", 'row 2, column "b" is missing'),
        (",a,b\na,1,2\nc,3,4\n", 'row "c"'),
        ("a,a\n1,2\n3,4\n", '"a" twice'),
        ("1,2\n3,4x\n", "4x"),
        ("", "no numbers|empty"),
    ],
)
def test_a_bad_matrix_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(jx.InputError, match=message):
        jx.read_contacts(written(tmp_path, text))


def test_only_a_transposed_matrix_is_warned_of(tmp_path):
    path = written(tmp_path, ",a,b\na,3.5,1.5\nb,0.5,2\n")
    with warnings.catch_warnings(action="error"):
        jx.read_contacts(path, population=pd.Series({"b": 300, "a": 100}))
        jx.read_contacts(path, population=written(tmp_path, "age,n\nb,290\na,100\n", "n.csv"))
        jx.read_contacts(path, population=[1, 1])
    with pytest.warns(UserWarning, match="transposed"):
        jx.read_contacts(path, population=[300, 100])


MODEL = """
import jaxepi as jx
model = jx.Map(
    lambda s, p, t: {"x": p.C @ s.x}, state={"x": 1}, params={"C": 0},
    coords={"age": ["0-17", "18+"]}, dims={"x": "age", "C": ("age", "age")},
)
"""


@pytest.mark.parametrize(
    "params",
    [
        'C = [[3.5, 1.5], [0.5, 2]]\nx0 = { "18+" = 10, 0-17 = 1 }',
        'C = { file = "c.csv" }\nx0 = { file = "n.csv", column = "people" }',
        'C = { file = "t.csv", transpose = true }\n"x0[18+]" = 10',
    ],
)
def test_a_spec_gives_arrays_inline_or_as_files(tmp_path, params):
    written(tmp_path, MODEL, "model.py")
    written(tmp_path, ",18+,0-17\n18+,2,0.5\n0-17,1.5,3.5\n", "c.csv")
    written(tmp_path, "3.5,0.5\n1.5,2\n", "t.csv")
    written(tmp_path, "age,share,people\n18+,0.9,10\n0-17,0.1,1\n", "n.csv")
    head = '[model]\nname = "model.py:model"\n[analysis]\nname = "trajectory"\ntimes = [1]\n'
    ds = jx.run(
        written(tmp_path, f"{head}[params]\n{params}\n", "spec.toml"), out=tmp_path / "x.zarr"
    )
    assert ds["x"].sel(time=1, age=AGES).values.tolist() == (np.array(MATRIX) @ [1, 10]).tolist()


def test_totals_around_a_matrix_are_left_out(tmp_path):
    text = ",0-17,18+,Total\n0-17,3.5,1.5,5\n18+,0.5,2,2.5\nTotal,4,3.5,7.5\n"
    with pytest.warns(UserWarning, match="a total, was left out"):
        assert jx.read_contacts(written(tmp_path, text)).values.tolist() == MATRIX


@pytest.mark.parametrize("header", ["place,age_from,age_to,n", "place,age_contact,age,n"])
def test_a_row_for_each_pair_of_groups(tmp_path, header):
    ages, matrix, path = ["0-19", "20-64", "65+"], np.arange(9.0).reshape(3, 3), tmp_path / "c.csv"
    rows = [f"home,{ages[i]},{ages[j]},{x}" for (i, j), x in np.ndenumerate(matrix)]
    path.write_text("\n".join([header, *rows]))
    found = jx.read_contacts(path)
    assert found["group"].values.tolist() == ages
    assert np.array_equal(found, matrix.T if "contact" in header else matrix)
    path.write_text("\n".join([header, *rows, *(row.replace("home", "work") for row in rows)]))
    with pytest.raises(jx.InputError, match="Keep the rows of one place"):
        jx.read_contacts(path)
