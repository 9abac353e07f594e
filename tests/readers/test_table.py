import codecs
import gzip

import numpy as np
import pandas as pd
import pytest

from daif_sc.readers.table import Dialect, read_table

PLAIN = "id,g1,g2,g3\n001,1.5,2,-3.25\nNA,1234.5,NA,6\nZoë,7,0.125,9\n"
BODY = PLAIN.partition("\n")[2]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
VALUES = [[1.5, 2, -3.25], [1234.5, np.nan, 6], [7, 0.125, 9]]


SPELLINGS = {
    "plain": PLAIN,
    "utf-8 mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "utf-32": PLAIN.encode("utf-32"),
    "gzip": gzip.compress(PLAIN.encode()),
    "decomposed accent": PLAIN.replace("ë", "e\u0308"),
    "old mac": PLAIN.replace("\n", "\r"),
    "decimal comma": GERMAN,
    "decimal comma between tabs": GERMAN.replace(";", "\t"),
    "quoted decimal comma": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands point": GERMAN.replace("1234", "1.234"),
    "thousands space": GERMAN.replace("1234", "1\u202f234"),
    "thousands comma": PLAIN.replace("1234.5", '"1,234.5"'),
    "typographic minus": PLAIN.replace("-", "\u2212"),
    "padding": PLAIN.replace(",", " , "),
    "blank rows": "\n" + PLAIN.replace("\n", "\n \n,,,\n"),
    "title": "Expression of three genes\n\n" + PLAIN,
    "padded title": "Export,,,\nDate,2024-01-05,,\n" + PLAIN,
    "title one field short": "Genes, samples, values\n" + PLAIN,
    "long comment": "# a, b, c, d, e, f\n" + PLAIN,
    "declared separator": "sep=;\n" + GERMAN,
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "trailing separator below the header": "id,g1,g2,g3\n" + BODY.replace("\n", ",\n"),
    "empty first column": "," + PLAIN.strip().replace("\n", "\n,"),
    "empty first columns below a title": "Export,,,,,\n,," + PLAIN.removeprefix("id").strip().replace("\n", "\n,,"),
    "empty corner": PLAIN.removeprefix("id"),
    "R": "g1,g2,g3\n" + BODY,
    "R with spaces": '"g1" "g2" "g3"\n"001" 1.5 2 -3.25\n"NA" 1234.5 NA 6\n"Zoë" 7 0.125 9\n',
    "R with decimal comma": GERMAN.removeprefix("id;"),
    **{f"missing as {word!r}": PLAIN.replace(",NA,", f",{word},") for word in ("", "n/a", "#N/A", "nUll", ".", "-")},
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_table(save, content):
    table = read_table(save(content), Dialect())
    assert list(table.index) == ["001", "NA", "Zoë"]
    assert list(table.columns) == ["g1", "g2", "g3"]
    np.testing.assert_array_equal(table, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.encode("cp1252"), r"line 4: 'Zo\\xeb.*encoding=.cp1252"),
        (PLAIN.replace("0.125", "<0.5"), "line 4, column 'g2': '<0.5'.*write NA"),
        ("Title\n\n" + PLAIN.replace("0.125", "#DIV/0!"), "line 6, column 'g2': '#DIV/0!'"),
        (PLAIN.replace("0.125", "-Inf"), "line 4, column 'g2': '-Inf'"),
        (PLAIN.replace("0.125", "10²"), "line 4, column 'g2'"),
        ("id,a,b\nx,1%,2\ny,3%,4\n", "line 2, column 'a': '1%'"),
        (GERMAN.replace("0,125", "0.125"), "line 4, column 'g2': '0.125'.*one mark"),
        ("id;a;b\nx;1.234;5\ny;7;12.500\n", "line 2, column 'a': '1.234'.*decimal="),
        ("id\ta\tb\nx\t1,234\t5\ny\t7\t8\n", "line 2, column 'a': '1,234'.*decimal="),
        (PLAIN.replace(",NA,", ","), "line 3.*3 fields.*line 1 calls for 4"),
        (PLAIN.replace("0.125", "0,125"), "line 4.*5 fields"),
        (PLAIN.replace("Zoë", '"Zoë'), "line 4.*never closed"),
        (PLAIN.replace("Zoë", ""), "line 4.*does not start with a name"),
        ("a,b,cell\n1,2,ACGTACGT\n3,4,\n5,6,TTGTACGT\n", "line 3.*has no name under 'cell'"),
        (PLAIN.replace("g2", ""), "line 1: column 3 needs a name"),
        ("id,g1,g2,g3\nunit,mg,mg,mg\n" + BODY, "line 2, column 'g1': 'mg'.*units"),
        (BODY, "line 1: the first row must hold names.*'1.5'"),
        ("a,b\n1.5,2\n2.5,3\n", "line 2: the first column must hold names"),
        ('id,leiden,a\nx,"3,0",1.234\ny,"3,1",2.125\n', "line 2, column 'a': '1.234'.*decimal="),
        ("A1BG\t0\t3\nTP53\t7\t2\n__no_feature\t9\t9\n", "line 1: 'A1BG' starts a row of counts"),
        ("N_unmapped\t5\t5\t5\nN_ambiguous\t1\t0\t1\nTP53\t7\t2\t5\n", "line 1: 'N_unmapped' starts a row"),
        ("id,a,b\n__no_feature,1,2\n", "no genes"),
        (",id,a,,b\n,x,1,2,3\n,y,4,5,6\n", "column 4 needs a name"),
        pytest.param(PLAIN.replace("Zoë,7", '"Zoë",' + "x" * 200_000), "line 4 is not a row", id="a long field"),
        ("sep=§\n" + PLAIN.replace(",", "§"), "cannot be read as a table"),
        ("id,g1\n", "no rows below"),
        ("a\nb\n", "one column"),
        ("\n\n", "is empty"),
        (b"PK\x03\x04rest", "Excel workbook"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "incomplete gzip"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(save, content, message):
    with pytest.raises(ValueError, match=rf"table\.csv.*{message}"):
        read_table(save(content), Dialect())


def test_options_settle_what_the_file_does_not(save):
    assert read_table(save("id,a\nЖ,1\n".encode("cp1251")), Dialect(encoding="cp1251")).index[0] == "Ж"
    assert read_table(save("id,a\nЖ,1\n"), Dialect(encoding="cp1251")).index[0] == "Ж"
    unclear = save("id;a\nx;1.234\ny;5\n")
    assert read_table(unclear, Dialect(decimal=","))["a"].tolist() == [1234, 5]
    assert read_table(unclear, Dialect(decimal="."))["a"].tolist() == [1.234, 5]


def test_a_late_value_decides_the_decimal_mark(save):
    rows = "".join(f"s{i};1,234\n" for i in range(300))
    assert read_table(save(f"id;a\n{rows}last;0,5\n"), Dialect())["a"].tolist() == [1.234] * 300 + [0.5]


def test_quoted_names_and_numeric_headers_stay_text(save):
    table = read_table(save('gene,001,1E5\n"a, ""b""\nc",1,TRUE\n5" x;y,3,FALSE\n'), Dialect())
    assert table.to_dict("split") == {
        "index": ['a, "b"\nc', '5" x;y'],
        "columns": ["001", "1E5"],
        "data": [[1, 1], [3, 0]],
    }


@pytest.mark.parametrize(
    ("content", "left_out"),
    [
        ("id,symbol,a,b\nx,TP53,1,2\ny,MYC,3,4\n", "symbol"),
        ("id,a,b\nx,1,2\ny,3,4\nTotal,4,6\n", "Total"),
        ("id,a,b,Sum\nx,1,2,3\ny,3,4,7\n", "Sum"),
        ("# run\nGeneid,Chr,Start,End,Strand,Length,a,b\nx,1,1,9,+,9,1,2\ny,X,1,9,-,9,3,4\n", "Length"),
    ],
)
def test_annotation_and_totals_are_left_out_aloud(save, content, left_out):
    with pytest.warns(UserWarning, match=left_out):
        table = read_table(save(content), Dialect())
    assert table.to_dict("split") == {"index": ["x", "y"], "columns": ["a", "b"], "data": [[1, 2], [3, 4]]}


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        ["__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"],
        ["no_feature", "ambiguous"],
        ["X__no_feature"],
        ["_ambiguous", "_empty", "_lowaqual", "_notaligned"],
        ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"],
    ],
)
def test_unassigned_reads_are_not_genes(save, names, turned):
    genes = pd.DataFrame([[1, 2], [3, 4]], ["_x", "N_cadherin"], ["1", "2"])
    counts = pd.concat([genes, pd.DataFrame(900, names, genes.columns)])
    with pytest.warns(UserWarning, match=f"{names[0]}.*no gene"):
        table = read_table(save((counts.T if turned else counts).to_csv(index_label="gene_id")), Dialect())
    assert (table.T if turned else table).to_dict() == genes.to_dict()


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("total", ["4,6", "14,16"])
def test_a_total_may_include_the_unassigned_reads(save, total):
    table = read_table(save(f"id,a,b\nx,1,2\ny,3,4\n__no_feature,10,10\nTotal,{total}\n"), Dialect())
    assert list(table.index) == ["x", "y"]


def test_names_behind_row_numbers_are_pointed_out(save):
    with pytest.warns(UserWarning, match="'gene'.*put it first"):
        read_table(save(",gene,a\n0,TP53,1\n1,MYC,2\n"), Dialect())


def test_a_feature_called_total_stays(save):
    assert read_table(save("id,hdl,ldl,total\nx,1,2,5\ny,3,4,9\n"), Dialect())["total"].tolist() == [5, 9]
