import base64
import shutil
import subprocess
import sys
from functools import partial
from html.parser import HTMLParser
from importlib.metadata import version

import mudata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp

import daif_sc as daif
from daif_sc.cli import main

pytestmark = pytest.mark.slow

PNG = b"\x89PNG"
MARKUP = "<img src=x>$a^$"
N_TRAIN = 120


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """A reference made from tables as a bulk user has them, and the tables of 40 further samples."""
    folder, rng = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0)
    samples = [f"{i:03}" for i in range(N_TRAIN + 40)]
    factors = rng.normal(size=(len(samples), 2))
    factors[:, 1] += 2 * np.sign(factors[:, 1])

    def measure(prefix, count):
        values = factors @ rng.normal(size=(2, count)) + rng.normal(size=(len(samples), count))
        return pd.DataFrame(values.round(4), samples, [f"{prefix}{j}" for j in range(count)])

    tables = {"rna": measure("g", 90), "prot": measure("p", 70)}
    obs = pd.DataFrame({"age/years": 50 + 10 * factors[:, 0], "dead": rng.random(len(samples)) < 0.8}, samples)
    obs["group"] = np.where(factors[:, 1] > 0, "=high", MARKUP)
    obs["days"] = np.exp(-factors[:, 0] + 0.2 * rng.normal(size=len(samples)))
    obs["site"] = np.resize(["01", "02"], len(samples))
    obs[::-1].to_csv(folder / "obs.csv")
    tables["rna"][:N_TRAIN].T.to_csv(folder / "rna.tsv.gz", sep="\t")
    tables["prot"][:N_TRAIN][::-1].to_csv(folder / "p.csv", sep=";", decimal=",", encoding="utf-16")
    tables["rna"][N_TRAIN:].T[::-1].to_csv(folder / "new.csv")
    inputs = folder / "rna.tsv.gz", f"prot={folder / 'p.csv'}", "--obs", folder / "obs.csv"
    targets = "--target", "age/years", "--target", "group", "--survival", "days", "dead"
    assert run("integrate", *inputs, *targets, "--rank", "2", "-o", folder / "ref.h5mu") == 0
    return folder, tables, obs


@pytest.fixture
def here(cohort, tmp_path, monkeypatch):
    shutil.copytree(cohort[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def quick_umap(monkeypatch):
    """Compiling UMAP takes longer than all of these tests, and the plots' own tests run it."""
    monkeypatch.setattr("daif_sc.pl._umap.coordinates", lambda mdata, *_: np.asarray(mdata.obsm["X_daif"])[:, :2])


def test_tables_give_what_python_gives(cohort):
    folder, tables, obs = cohort
    result = mudata.read_h5mu(folder / "ref.h5mu")
    for name, table in tables.items():
        np.testing.assert_allclose(result[name].to_df().loc[table.index[:N_TRAIN]], table[:N_TRAIN], rtol=1e-12)
    np.testing.assert_allclose(result.obs["age|years"], obs["age/years"][result.obs_names])
    expected = mudata.MuData({name: sc.AnnData(table[:N_TRAIN]) for name, table in tables.items()})
    daif.tl.integrate(expected, rank=2)
    np.testing.assert_allclose(result.obsm["X_daif"], expected.obsm["X_daif"], atol=1e-3)


def test_flags_reach_the_model(here):
    flags = "--rank 2 --rank prot=1 --noise rna=global --normalize none --low-dim no --fusion rna,prot --prior tied"
    flags += " --dependence dcor --n-iter 3 --seed 7 --batch-key site --key own --embedding e.tsv --plain-names"
    assert run("integrate", "ref.h5mu", "-o", "out.h5mu", *flags.split()) == 0
    result = mudata.read_h5mu("out.h5mu")
    entry = result.uns["own"]
    assert entry["ranks"] == {"rna": 2, "prot": 1}
    assert entry["clusters"] == {"rna": 0, "prot": 1}
    assert entry["params"]["noise"] == {"rna": "global", "prot": "feature"}
    expected = {"prior": "tied", "dependence": "dcor", "n_iter": 3, "rng": 7, "batch_key": "site"}
    assert {name: entry["params"][name] for name in expected} == expected
    table = pd.read_csv("e.tsv", sep="\t", dtype={"sample": str}).set_index("sample")
    assert list(table.columns) == ["rna_0", "rna_1", "prot_0"]
    assert list(table.index) == list(result.obs_names)
    np.testing.assert_array_equal(table.to_numpy(np.float32), result.obsm["X_own"])


def test_predictions_from_one_table_are_right(here, cohort, capsys):
    assert run("predict", "rna=new.csv", "--reference", "ref.h5mu", "-o", "out.csv", "--quiet") == 0
    assert [line[:27] for line in capsys.readouterr().err.splitlines()] == ["daif-sc: warning: 1 names ("]
    table, truth = pd.read_csv("out.csv", dtype={"sample": str}).set_index("sample"), cohort[2][N_TRAIN:]
    assert list(table.index) == list(truth.index)
    assert np.abs(table["daif_age|years"] - truth["age/years"]).mean() < 2
    assert table["daif_group"].tolist() == truth["group"].replace("=high", "'=high").tolist()
    assert ((table["daif_group_proba_=high"] > 0.5) == (truth["group"] == "=high")).all()
    assert table["daif_days"].corr(truth["days"], method="spearman") < -0.9

    options = "--name", "age|years", "--interval", "0.5"
    assert run("predict", "rna=new.csv", "--reference", "ref.h5mu", "-o", "out.h5mu", *options) == 0
    obs = mudata.read_h5mu("out.h5mu").obs
    assert "daif_group" not in obs
    np.testing.assert_allclose(obs["daif_age|years"], table["daif_age|years"], rtol=1e-6)
    assert (obs["daif_age|years_upper"] < table["daif_age|years_upper"]).all()


def test_backed_output_is_complete_even_in_place(here):
    source = mudata.read_h5mu("ref.h5mu")
    source["rna"].X = sp.csr_matrix(source["rna"].X)
    source["prot"].layers["twice"] = 2 * source["prot"].X
    source.write_h5mu("in.h5mu")
    assert run("integrate", "in.h5mu", "-o", "in.h5mu", "--backed", "--overwrite-input", "--rank", "2") == 0
    result = mudata.read_h5mu("in.h5mu")
    assert "predictors" not in result.uns["daif"]
    np.testing.assert_array_equal(result["rna"].X.toarray(), source["rna"].X.toarray())
    np.testing.assert_array_equal(result["prot"].X, source["prot"].X)
    np.testing.assert_array_equal(result["prot"].layers["twice"], 2 * source["prot"].X)
    np.testing.assert_allclose(result.obsm["X_daif"], source.obsm["X_daif"], atol=1e-3)


def test_backed_keeps_raw_or_refuses(here, capsys):
    source = mudata.read_h5mu("ref.h5mu")
    source["rna"].raw = sc.AnnData(source["rna"].to_df() + 1)
    source.write_h5mu("in.h5mu")
    code = run("predict", "in.h5mu", "--reference", "ref.h5mu", "-o", "o.h5mu", "--backed", "--name", "days")
    if version("mudata").startswith("0.3."):
        assert code == 1
        assert "mudata 0.4" in capsys.readouterr().err
    else:
        np.testing.assert_array_equal(mudata.read_h5mu("o.h5mu")["rna"].raw.X, source["rna"].X + 1)


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("", 2, "COMMAND"),
        ("integrate ref.h5mu -o o.h5mu --rank rna=many", 2, "'many' is not a whole number"),
        ("integrate ref.h5mu -o o.h5mu --head mlp", 2, "need --target"),
        ("integrate ref.h5mu -o o.h5mu --encoding morse", 2, "not an encoding"),
        ("integrate absent.csv -o o.h5mu", 1, "absent.csv: there is no such file"),
        ("integrate ref.h5mu -o ref.h5mu", 1, "--overwrite-input"),
        ("integrate ref.h5mu -o o.h5mu --obs obs.csv --embedding obs.csv", 1, "would replace the input obs.csv"),
        ("integrate ref.h5mu -o o.csv", 1, "must end in .h5mu"),
        ("integrate ref.h5mu -o o.h5mu --report absent/r.html", 1, "does not exist"),
        ("integrate ref.h5mu -o o.h5mu --rank atac=3", 1, "--rank names 'atac', but the choice is 'rna', 'prot'"),
        ("integrate ref.h5mu -o o.h5mu --target sex", 1, "--target: there is no obs column 'sex'"),
        ("integrate ref.h5mu -o o.h5mu --batch-key lab", 1, "--batch-key: there is no obs column 'lab'"),
        ("integrate ref.h5mu new.csv -o o.h5mu", 1, "give it alone"),
        ("integrate broken.h5mu -o o.h5mu", 1, "broken.h5mu cannot be read"),
        ("integrate . -o o.h5mu", 1, "not the Cell Ranger folder"),
        ("integrate p.csv -o o.h5mu", 1, "--samples-in p=rows"),
        ("integrate p.csv -o o.h5mu --backed", 1, "needs an .h5mu"),
        ("integrate p.csv p=new.csv -o o.h5mu", 1, "both the modality 'p'"),
        ("integrate p.csv rna.tsv.gz -o o.h5mu --samples-in rows", 1, "shares no sample"),
        ("integrate p.csv -o o.h5mu --samples-in columns --obs obs.csv", 1, "obs.csv names none of the samples"),
        ("predict rna=new.csv --reference ref.h5mu -o ref.h5mu", 1, "would replace the input"),
        ("predict new.csv --samples-in rows --reference ref.h5mu -o o.csv", 1, "as in rna=PATH"),
        ("predict rna=new.csv --reference ref.h5mu -o o.csv --name sex", 1, "no predictor 'sex'"),
        ("predict rna=new.csv --reference ref.h5mu -o o.csv --key other", 1, "Run `daif-sc integrate`"),
        ("demo ref.h5mu --output obs.csv", 1, "is a file"),
    ],
)
def test_a_mistake_is_one_line_before_any_work(here, capsys, command, code, message):
    (here / "broken.h5mu").write_bytes((here / "ref.h5mu").read_bytes()[:5000])
    before = {path: path.read_bytes() for path in here.iterdir()}
    assert run(*command.split(), *["--quiet"] * bool(command)) == code
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("daif-sc: error: ")
    assert message in line
    assert {path: path.read_bytes() for path in here.iterdir()} == before


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.images, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        assert tag not in ("script", "link", "a")
        if tag == "img":
            self.images.append(base64.b64decode(dict(attrs)["src"].partition("data:image/png;base64,")[2]))

    def handle_data(self, data):
        self.text += data


def test_reports_hold_their_plots_and_show_names_as_text(here, quick_umap):
    inputs = "rna.tsv.gz", f"{MARKUP.replace('=', ' ')}=p.csv", "--obs", "obs.csv"
    assert run("integrate", *inputs, "--target", "group", "--name", MARKUP, "-o", "o.h5mu", "--report", "r.html") == 0
    assert run("predict", "rna=new.csv", *inputs[2:], "--reference", "o.h5mu", "-o", "o.csv", "--report", "q.html") == 0
    decisions = mudata.read_h5mu("o.h5mu").uns["daif"]["decisions"]
    for name, count in ("r.html", 8), ("q.html", 2):
        page = Page(here / name)
        assert [image[:4] for image in page.images] == [PNG] * count
        assert all(line in page.text for line in [*decisions, MARKUP, "n_iter"])


def test_demo_runs_twice_and_spares_its_input(tmp_path, monkeypatch, capsys, quick_umap):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(daif.datasets, "teaseq_like", partial(daif.datasets.teaseq_like, 300, n_peaks=2000))
    assert run("demo") == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert "Fusion cluster 0: rna, atac, adt" in printed
    assert [(tmp_path / "demo" / name).read_bytes()[:4] for name in ("dendrogram.png", "umap.png")] == [PNG, PNG]
    assert run("demo", "demo/integrated.h5mu") == 1
    assert "would replace the input" in capsys.readouterr().err
    assert run("demo", shutil.move("demo/integrated.h5mu", "own.h5mu")) == 0
    assert mudata.read_h5mu("demo/integrated.h5mu").obsm["X_daif"].shape[0] == 300


def test_help_and_version_import_nothing_heavy():
    for flag, expected in ("--help", "integrate"), ("--version", f"daif-sc {daif.__version__}"):
        command = [sys.executable, "-X", "importtime", "-m", "daif_sc", flag]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert expected in done.stdout
        assert "numpy" not in done.stderr


def test_covariates_groups_and_survival_times(cohort, here, quick_umap, capsys):
    obs = cohort[2].assign(family=[f"f{i // 2}" for i in range(N_TRAIN + 40)])
    obs.to_csv("obs.csv")
    train = "integrate", "rna.tsv.gz", "--obs", "obs.csv", "--survival", "days", "dead", "-o", "cox.h5mu"
    assert run(*train, "--covariates", "age/years,site", "--groups", "family") == 0
    assert "cross-validated c_index: covariates 0.9" in capsys.readouterr().err
    query = "predict", "rna=new.csv", "--reference", "cox.h5mu", "--times", "0.5,2", "-o", "out.csv", "--plain-names"
    assert run(*query, "--obs", "obs.csv", "--report", "out.html") == 0
    table = pd.read_csv("out.csv", index_col=0)
    own = [f"daif_prediction{s}" for s in ("", "_group", "_survival_0.5", "_survival_2")]
    assert list(table.columns) == [*own, "daif_novelty", "daif_is_novel"]
    assert table["daif_prediction_survival_2"].corr(table["daif_prediction"], method="spearman") < -0.95
    assert all(text in (here / "out.html").read_text(encoding="utf-8") for text in ("Survival curves", "c_index"))
    assert run(*query) == 1 and "needs the covariate 'age|years'" in capsys.readouterr().err
    assert run(*train, "--groups", "site") == 1 and "--groups: " in capsys.readouterr().err
    assert (
        run("predict", "rna=new.csv", "--reference", "ref.h5mu", "--name", "group", "--times", "1", "-o", "o.csv") == 1
    )


def test_columns_that_serve_as_labels_are_text(cohort, here):
    spellings = ["1.1", "1.10", "1e3", "1000"]
    labels = np.resize(spellings, len(cohort[2]))
    cohort[2].assign(run=labels, donor=labels, kind=np.repeat(spellings, len(labels) // 4)[::-1]).to_csv("obs.csv")
    flags = "--batch-key", "run", "--groups", "donor", "--target", "kind", "--task", "multiclass"
    assert run("integrate", "rna.tsv.gz", "--obs", "obs.csv", *flags, "-o", "ref.h5mu") == 0
    assert run("predict", "rna=new.csv", "--obs", "obs.csv", "--reference", "ref.h5mu", "-o", "new.h5mu") == 0
    reference, query = mudata.read_h5mu("ref.h5mu"), mudata.read_h5mu("new.h5mu")
    assert set(reference.obs["run"]) == set(query.obs["run"]) == set(query.obs["donor"]) == set(spellings)
    assert set(reference.uns["daif"]["predictors"]["prediction"]["predictor"]["classes"]) == set(spellings[1:])


def test_findings_reach_the_report_and_a_flag_stops_repairs(cohort, here, capsys, monkeypatch):
    monkeypatch.setattr("daif_sc.cli.report.figures", lambda plots: "")
    (cohort[1]["rna"][N_TRAIN:] * (np.arange(90) >= 30)).to_csv("padded.csv")
    for flags, told in ((), "They count as absent"), (("--no-repair",), "since you passed --no-repair"):
        assert (
            run("predict", "rna=padded.csv", "--reference", "ref.h5mu", "-o", "o.csv", "--report", "r.html", *flags)
            == 0
        )
        assert told in capsys.readouterr().err
        assert told in (here / "r.html").read_text(encoding="utf-8").split("<h2>Findings</h2>")[1].split("<h2>")[0]
