import pandas as pd
import pytest
from simulate import scaled, study

import daif_sc as daif
from daif_sc.cli import main

DESIGN = ["--column", "condition", "--groups", "donor", "--by", "type"]


@pytest.fixture(scope="module")
def cells():
    mdata = study()
    return scaled(mdata, "rna", (mdata.obs["type"] == "t1") & (mdata.obs["condition"] == "treated"), range(40), 2)


def test_the_table_and_the_report(cells, tmp_path, capsys):
    cells.copy().write(source := tmp_path / "cells.h5mu")
    command = ["compare", str(source), *DESIGN, "-o", str(output := tmp_path / "tests.csv"), "--covariates"]
    assert main([*command, "batch,age", "--backed", "--report", str(report := tmp_path / "tests.html")]) == 0
    expected = daif.tl.compare(cells, "condition", "donor", "type", covariates=["batch", "age"])
    pd.testing.assert_frame_equal(
        pd.read_csv(output), expected.astype({"type": str, "what": str, "contrast": str}), rtol=1e-4
    )
    assert all(own in report.read_text() for own in ("treated vs control", "data:image/png", "<th>t1</th><td>rna</td>"))
    before = output.read_bytes()
    assert main([*command, "donor"]) == 1
    assert "confounded with the covariates ['donor']" in capsys.readouterr().err and output.read_bytes() == before


def test_features_against_a_baseline(cells, tmp_path, capsys):
    cells.copy().write(source := tmp_path / "cells.h5mu")
    command = ["compare", str(source), *DESIGN, "-o", str(tmp_path / "types.csv"), "--baseline", "treated"]
    output, page = tmp_path / "genes.csv", tmp_path / "genes.html"
    assert main([*command, "--features", str(output), "--report", str(page)]) == 0
    expected = daif.tl.compare_features(cells, "condition", "donor", "type", baseline="treated")
    texts = dict.fromkeys(["type", "what", "feature", "contrast"], str)
    pd.testing.assert_frame_equal(pd.read_csv(output).astype(texts), expected.astype(texts), rtol=1e-4)
    assert f"<td>{expected['feature'][0]}</td><td>control vs treated</td>" in page.read_text()
    assert page.read_text().count("data:image/png") == 2
    assert main([*command, "--features", str(tmp_path / "types.csv")]) == 1
    assert main([*command[:-1], "nobody"]) == 1 and "--baseline" in capsys.readouterr().err


def test_tables_with_numbered_clusters(cells, tmp_path):
    cells["adt"].to_df().to_csv(source := tmp_path / "adt.csv")
    cells.obs.assign(type=cells.obs["type"].cat.rename_categories(["1.1", "1.10", "2", "3", "4"])).to_csv(
        obs := tmp_path / "obs.csv"
    )
    assert (
        main(["compare", str(source), "--obs", str(obs), *DESIGN, "--plain-names", "-o", str(tmp_path / "tests.tsv")])
        == 0
    )
    assert set(pd.read_csv(tmp_path / "tests.tsv", sep="\t", dtype=str)["type"]) == {"1.1", "1.10", "2", "3", "4"}
