import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

from daif_sc.cli.output import write_h5mu
from daif_sc.io.container import assemble
from daif_sc.readers.hdf5 import closing
from daif_sc.readers.inputs import Input, read_inputs
from daif_sc.readers.metadata import read_metadata
from daif_sc.readers.table import Dialect
from daif_sc.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SAMPLES = [pd.Index(["x", "y", "z"])]
SCORES = [1.234, 2.125, 7.501, 3.375]


def test_metadata_keeps_numbers_labels_and_booleans_apart(save):
    content = "Cohort\nid;age;site;drug;dead;n\n001;51,5;01;None;TRUE;1\nNA;n/a;02;A;false;2\nx;-;NA;-;;3\n"
    obs = read_metadata(save(content), Dialect())
    assert list(obs.index) == ["001", "NA", "x"]
    np.testing.assert_array_equal(obs["age"], [51.5, np.nan, np.nan])
    assert obs["site"].dropna().tolist() == ["01", "02"]
    assert obs["drug"].tolist() == ["None", "A", "-"]
    assert obs["dead"].tolist() == [True, False, pd.NA]
    assert obs["n"].dtype == np.int64


@pytest.mark.parametrize("head", ["Groups\nid,group\n", '"group"\n', "id,group\n"])
def test_a_title_is_told_from_the_short_header_of_one_column(save, head):
    obs = read_metadata(save(head + "x,a\ny,b\nz,a\n"), Dialect())
    assert obs["group"].to_dict() == {"x": "a", "y": "b", "z": "a"}


def test_a_stray_word_does_not_turn_a_target_into_classes(save):
    path = save("id,age\nx,51\ny,>89\nz,40\n")
    assert read_metadata(path, Dialect())["age"].tolist() == ["51", ">89", "40"]
    with pytest.raises(ValueError, match="line 3, column 'age': '>89'"):
        read_metadata(path, Dialect(), ["age"])


def test_metadata_lists_a_sample_once(save):
    with pytest.raises(ValueError, match="line 4: the sample 'x' is listed again"):
        read_metadata(save("id,age\nx,1\ny,2\nx,3\n"), Dialect())


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize(
    "labels", [["3,0", "3,1", "3,10", "4,0"], ["0", "1", "2,0", "2,1"], ["3,0", "T cell", "1,234", "3,0,1"]]
)
def test_labels_have_no_say_in_the_decimal_mark(save, separator, labels):
    content = pd.DataFrame({"leiden": labels, "score": SCORES}, list("wxyz")).to_csv(sep=separator)
    obs = read_metadata(save(content), Dialect(), ["score"])
    assert obs["leiden"].tolist() == labels
    assert obs["score"].tolist() == SCORES


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_subclusters_are_classes_as_a_target(save, separator):
    labels = ["0", "1", "2", "3,1", "3,10", "4"]
    content = pd.DataFrame({"leiden": labels}, list("uvwxyz")).to_csv(sep=separator)
    assert read_metadata(save(content), Dialect(), ["leiden"])["leiden"].tolist() == labels


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_a_quoted_comma_yields_to_an_unquoted_point_aloud(save, separator):
    path = save('id|pair|score\nx|"1,2"|1.234\ny|"2,3"|2.125\n'.replace("|", separator))
    with pytest.warns(UserWarning, match="'1,2' is read as a label.*decimal=.comma"):
        obs = read_metadata(path, Dialect(), ["pair"])
    assert obs.to_dict("list") == {"pair": ["1,2", "2,3"], "score": [1.234, 2.125]}
    assert read_metadata(path, Dialect(decimal=",")).to_dict("list") == {"pair": [1.2, 2.3], "score": [1234, 2125]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('id,a\nx,"51,5"\ny,48\n', {"a": [51.5, 48]}),
        ("id\ta\nx\t51,0\ny\t48\n", {"a": [51, 48]}),
        ("id;a\nx;3,0\ny;4\n", {"a": [3, 4]}),
        ("id;a;b\nx;1.234;0,5\ny;12;1,25\n", {"a": [1234, 12], "b": [0.5, 1.25]}),
        ('id,a,b\nx,"1,234",0.5\ny,12,1\n', {"a": [1234, 12], "b": [0.5, 1]}),
    ],
)
def test_numbers_still_show_their_mark(save, content, expected):
    assert read_metadata(save(content), Dialect()).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;leiden;a\nx;3,0;1.234\ny;4;2.125\n", "line 2, column 'a': '1.234'.*decimal="),
        ("id;age\nx;51,5\ny;>89\nz;40,5\n", "line 3, column 'age': '>89'"),
        ("age,id\n1,x\n2,\n3,z\n", "line 3.*no name under 'id'"),
        ("age,id\n1,x\n1,y\n3,x\n", "line 4: the sample 'x' is listed again. The column 'id'"),
        ("age,tumor,normal\n1,x,y\n2,y,x\n", "'tumor', 'normal' could each name the samples"),
        ("age,group\n1,a\n1,b\n", "names none of the samples"),
        ("id,a/b,a|b\nx,1,2\n", r"'a\|b' is there twice"),
    ],
)
def test_what_is_in_doubt_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_metadata(save(content), Dialect(), ["age"], SAMPLES)


@pytest.mark.parametrize(
    ("content", "others"),
    [
        ("age,id\n51,x\n40,y\n40,z\n", {}),
        (",age,id\n0,51,x\n1,40,y\n2,40,z\n", {}),
        ('"id" "age"\n"1" "x" 51\n"2" "y" 40\n"3" "z" 40\n', {}),
        (",id,age\n,x,51\n,y,40\n,z,40\n", {}),
        ("note,id,age\n,x,51\nill,y,40\n,z,40\n", {"note": ["ill"]}),
        ("id,age,twin\nx,51,y\ny,40,x\nz,40,z\n", {"twin": ["y", "x", "z"]}),
    ],
)
def test_the_names_may_be_in_any_column(save, content, others):
    obs = read_metadata(save(content), Dialect(), known=SAMPLES)
    assert obs.pop("age").to_dict() == {"x": 51, "y": 40, "z": 40}
    assert {name: column.dropna().tolist() for name, column in obs.items()} == others


def test_row_numbers_are_not_taken_for_numbered_samples(save):
    known = [pd.Index(["1", "2", "3"])]
    obs = read_metadata(save(",id,age\n0,3,51\n1,1,40\n2,2,45\n"), Dialect(), known=known)
    assert obs["age"].to_dict() == {"3": 51, "1": 40, "2": 45}
    with pytest.warns(UserWarning, match="If 'id' has them, put it first"):
        read_metadata(save(",id,age\n1,3,51\n2,1,40\n3,2,45\n"), Dialect(), known=known)


def test_names_in_a_later_column_orient_a_table(save, tmp_path):
    (tmp_path / "rna.csv").write_text("gene,z,x,y\n1,1,2,3\n2,4,5,6\n")
    obs = save(",age,id\n0,51,x\n1,40,y\n2,45,z\n")
    with closing(read_inputs([Input(None, tmp_path / "rna.csv")], obs=obs)) as mdata:
        assert mdata.obs["age"].to_dict() == {"z": 45, "x": 51, "y": 40}


def test_a_column_with_the_name_of_the_index_can_be_written(save, tmp_path):
    source = assemble({"rna": AnnData(np.eye(2), pd.DataFrame(index=pd.Index(["x", "y"], name="sample")))})
    source.obs.index.name = "sample"
    write_h5mu(source, tmp_path / "in.h5mu")
    with closing(read_inputs([Input(None, tmp_path / "in.h5mu")], obs=save("cell,sample\nx,a\ny,b\n"))) as mdata:
        write_h5mu(mdata, tmp_path / "out.h5mu")
    assert mudata.read_h5mu(tmp_path / "out.h5mu").obs["sample"].to_dict() == {"x": "a", "y": "b"}
