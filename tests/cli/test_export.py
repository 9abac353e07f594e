import csv

import numpy as np
import pandas as pd
import pytest

from daif_sc.cli.export import write_table
from daif_sc.readers.spreadsheet import guard, unguard
from daif_sc.readers.table import Dialect, read_table

AT_RISK = ["=1+1", "+x", "-x", "@SUM(A1)", " =x", "\tx", "001", "1E5", "2310009E13", "1.10", "3-4", "12:30", "5%"]
AT_RISK += ["SEPT2", "MARCH1", "Oct-4", "1-Mar", "TRUE", "1234567890123456", "'=x"]
SAFE = ["AAAC-1", "TCGA-A1-01", "12", "0", "CD4+", "SEPTIN2", "NA", "Zoë", "'quoted'", "1A", "a=b"]


def test_only_names_at_risk_are_guarded_and_that_can_be_undone():
    assert [guard(name) for name in AT_RISK] == [f"'{name}" for name in AT_RISK]
    assert [guard(name) for name in SAFE] == SAFE
    assert [unguard(guard(name)) for name in AT_RISK + SAFE] == AT_RISK + SAFE


@pytest.mark.parametrize(("suffix", "separator"), [(".csv", ","), (".tsv", "\t")])
def test_text_is_guarded_everywhere_and_numbers_nowhere(tmp_path, suffix, separator):
    columns = {"=head": np.float32([-0.1, 2]), "label": pd.Categorical(["-", "x;=1"]), "code": pd.Categorical([-1, 1])}
    path = tmp_path / f"out{suffix}"
    with pytest.warns(UserWarning, match="3 names.*--plain-names"):
        write_table(pd.DataFrame(columns, ["001", 'a,"b"']), path, plain=False)
    assert list(csv.reader(path.read_text().splitlines(), delimiter=separator)) == [
        ["sample", "'=head", "label", "code"],
        ["'001", "-0.1", "'-", "-1"],
        ['a,"b"', "2.0", "x;=1", "1"],
    ]
    assert '"x;=1"' in path.read_text()


def test_names_come_back_through_the_reader(tmp_path):
    table, path = pd.DataFrame({"SEPT2": [-1.5, 2.0]}, ["001", "Zoë"]), tmp_path / "out.csv"
    with pytest.warns(UserWarning, match="apostrophe"):
        write_table(table, path, plain=False)
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    assert read_table(path, Dialect()).to_dict() == table.to_dict()
    write_table(table, path, plain=True)
    assert path.read_bytes() == "sample,SEPT2\n001,-1.5\nZoë,2.0\n".encode()
