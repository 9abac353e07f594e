import pandas as pd
import pytest

from daif_sc.readers.orientation import orient

SAMPLES, GENES, PROTEINS = ["s-1", "s-2", "s-3"], list("abcd"), list("pqrst")


def table(rows, columns):
    return pd.DataFrame(0.0, rows, columns)


def samples_of(tables, given=None, samples=(), features=None):
    return [list(own.index) for own in orient(tables, given or {}, samples, features or {}).values()]


def test_tables_orient_each_other():
    assert samples_of({"rna": table(GENES, SAMPLES), "prot": table(SAMPLES[:2], PROTEINS)}) == [SAMPLES, SAMPLES[:2]]


@pytest.mark.parametrize(
    "clue", [{"given": {"rna": "columns"}}, {"samples": [SAMPLES]}, {"features": {"rna": [*GENES, "e"]}}]
)
def test_one_clue_orients_tables_that_share_both_axes(clue):
    assert samples_of({"rna": table(GENES, SAMPLES), "cnv": table(SAMPLES, GENES)}, **clue) == [SAMPLES, SAMPLES]


def test_a_third_table_tells_samples_from_shared_genes():
    tables = {"rna": table(GENES, SAMPLES), "cnv": table(GENES, SAMPLES), "prot": table(PROTEINS, SAMPLES)}
    assert samples_of(tables) == [SAMPLES] * 3


@pytest.mark.parametrize(
    "others",
    [
        {},
        {"cnv": table(GENES, SAMPLES)},
        {"cnv": table(GENES, ["s.1", "s.2", "s.3"])},
        {"prot": table(PROTEINS, ["u", "v"])},
    ],
)
def test_doubt_is_an_error(others):
    with pytest.raises(ValueError, match=r"'rna': 'rows'.* or .*'rna': 'columns'"):
        samples_of({"rna": table(GENES, SAMPLES), **others})


def test_shared_names_that_look_like_features_are_pointed_out():
    with pytest.warns(UserWarning, match="outnumber the features"):
        samples_of({"rna": table(GENES, SAMPLES), "cnv": table(GENES, ["u", "v"])})
