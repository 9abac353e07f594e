import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from simulate import part

import daif_sc as daif
from daif_sc.assays.background import are_controls

NAMES = [*(f"marker{j}" for j in range(6)), *(f"absent{j}" for j in range(12)), "everywhere", "Mouse IgG1 isotype"]


@pytest.fixture(scope="module")
def fitted():
    """Background differs by antibody and by cell, and the first type is twice as sticky."""
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=1200)
    sticky = rng.lognormal(0.7 * (kind == 0), 0.4)
    adt = np.outer(sticky, rng.uniform(5, 30, 20))
    adt[:, :6] += 200 * (np.arange(6) // 2 == kind[:, None])
    adt[:, 18] += 100
    rna = np.exp(rng.normal(size=(3, 200)))[kind]
    mdata = mudata.MuData(
        {
            "rna": AnnData(rng.poisson(rna).astype("f")),
            "adt": AnnData(rng.poisson(adt).astype("f"), var=pd.DataFrame(index=NAMES)),
        }
    )
    mdata.obs["kind"] = kind
    return daif.tl.integrate(mdata, copy=True)


def clean(query, reference=None, **options):
    return daif.tl.impute(query, reference, modality="adt", remove_background=True, **options).to_df()


def test_zero_means_that_the_protein_is_not_there(fitted, caplog):
    levels = clean(fitted).groupby(fitted.obs["kind"]).median().to_numpy()
    is_there = np.zeros((3, 20), bool)
    is_there[:, :6], is_there[:, 18] = np.arange(6) // 2 == np.arange(3)[:, None], True
    assert levels[~is_there].max() < 0.15 and levels[is_there].min() > 1 and clean(fitted).min(axis=None) == 0
    assert "the controls 'Mouse IgG1 isotype'; every cell seems to carry 'everywhere'" in caplog.text


def test_a_cell_gets_the_same_alone_from_a_model_and_for_some_features(fitted):
    whole, few = clean(fitted), part(fitted, np.arange(5))
    pd.testing.assert_frame_equal(clean(fitted, features=NAMES[3::-1]), whole[NAMES[3::-1]])
    np.testing.assert_allclose(clean(few, daif.get.model(fitted)), whole[:5], atol=0.05)
    inferred = clean(part(fitted, modalities=["rna"]), fitted).groupby(fitted.obs["kind"])["marker2"].median()
    assert inferred[1] > 1.5 and inferred[[0, 2]].max() < 0.15


def test_it_needs_no_control_but_antibodies(fitted, caplog):
    mdata = part(fitted)
    mdata["adt"].var_names = [*NAMES[:-1], "CD999"]
    daif.tl.integrate(mdata)
    assert clean(mdata)["CD999"].median() < 0.1 and "no control" in caplog.text
    with pytest.raises(daif.InputError, match="is for counts of antibodies"):
        daif.tl.impute(mdata, modality="rna", remove_background=True)


def test_controls_are_known_by_their_usual_names():
    assert are_controls(["IgG1Kiso", "IgG2a_TotalSeqB", "IgG1.K.Isotype.Control", "Rat-IgG2b", "Ctrl1"]).all()
    assert not are_controls(["IgGFc", "IgM", "anti-mouse IgG", "CD45 isoform RA", "ICOS"]).any()
