import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from simulate import no_warning, part, scaled, study, with_matrices

import daif_sc as daif


@pytest.fixture(scope="module")
def cells():
    return study(6)


def one_type(mdata):
    return part(mdata, np.flatnonzero(mdata.obs["type"] == "t0"))


def test_the_numbers_are_those_of_a_plain_loop(cells):
    with no_warning():
        table = daif.tl.markers(cells, "type")
    assert list(table)[:5] == ["type", "what", "feature", "contrast", "effect"] and "p_value" not in table
    assert (
        len(table) == 5 * 240 and table.groupby(["type", "what"], observed=True)["effect"].is_monotonic_decreasing.all()
    )
    inside, found = (cells.obs["type"] == "t1").to_numpy(), table[table["contrast"] == "t1 vs rest"]
    for name, adata in cells.mod.items():
        x, own = adata.to_df().to_numpy(float), found[found["what"] == name].set_index("feature").loc[adata.var_names]
        depth = x.sum(1) if name == "rna" else np.ones(len(x))
        values = x / depth[:, None] if name == "rna" else np.log1p(x)
        means = [np.average(values[side], 0, depth[side]) for side in (inside, ~inside)]
        spread = [
            np.average((values[side] - mean) ** 2, 0, depth[side])
            for side, mean in zip((inside, ~inside), means, strict=True)
        ]
        np.testing.assert_allclose(own["effect"], (means[0] - means[1]) / np.sqrt(np.mean(spread, axis=0)), 1e-3, 1e-4)
        np.testing.assert_allclose(
            own[["share", "share_rest"]].T, [(x[side] > 0).mean(0) for side in (inside, ~inside)]
        )
        first, second = (x[side].sum(0) / depth[side].sum() for side in (inside, ~inside))
        np.testing.assert_allclose(own["log2_fold_change"].iloc[:5], np.log2(first / second)[:5], atol=0.1)


def test_depth_makes_no_markers(cells):
    mdata, rng = one_type(cells), np.random.default_rng(0)
    mdata.obs["half"] = is_deep = rng.random(mdata.n_obs) < 0.5
    x = rng.binomial(mdata["rna"].X.toarray().astype(int), np.where(is_deep, 1, 0.3)[:, None])
    table = daif.tl.markers(with_matrices(mdata, rna=x), "half", modalities="rna")
    effects = table.loc[table["half"] == "True", "effect"]
    assert abs(effects.mean()) < 0.02 and effects.std() == pytest.approx(2 / np.sqrt(mdata.n_obs), rel=0.25)


@pytest.mark.slow
def test_clusters_are_compared_within_the_batches_of_the_integration(cells):
    mdata, rng = one_type(cells), np.random.default_rng(0)
    in_second = rng.random(mdata.n_obs) < 0.5
    is_b = rng.random(mdata.n_obs) < np.where(in_second, 0.9, 0.1)
    mdata = scaled(scaled(mdata, "adt", in_second, [0], 20), "adt", is_b, [1], 2)
    mdata.obs["run"], mdata.obs["cluster"] = in_second.astype(str), np.where(is_b, "b", "a")

    def best(**options):
        return daif.tl.markers(mdata, "cluster", modalities="adt", **options).query("cluster == 'b'")["feature"].iloc[0]

    assert [best(), best(batch_key="run")] == list(mdata["adt"].var_names[:2])
    daif.tl.integrate(mdata, batch_key="run", rank=2)
    assert [best(batch_key=None), best()] == list(mdata["adt"].var_names[:2])
    mdata.obs["cluster"] = np.where(in_second, "b", "a")
    with pytest.warns(UserWarning, match="'a', 'b' share no batch"):
        assert best() == mdata["adt"].var_names[0]


@pytest.mark.slow
def test_each_block_is_read_once(cells):
    reads = []

    def lazy(x):
        return da.from_array(x, (200, -1)).map_blocks(lambda block: reads.append(len(block)) or block, meta=x[:0, :0])

    mdata = with_matrices(cells, **{name: lazy(adata.to_df().to_numpy()) for name, adata in cells.mod.items()})
    tables = (
        daif.tl.markers(own, "type").sort_values(["type", "what", "feature"], ignore_index=True)
        for own in (mdata, cells)
    )
    pd.testing.assert_frame_equal(*tables, atol=1e-5)
    assert sum(reads) == 2 * cells.n_obs


def test_other_values_gaps_and_absent_modalities(cells):
    x = np.log1p(cells["adt"].X) - 2
    x[np.random.default_rng(0).random(x.shape) < 0.1] = x[(cells.obs["type"] == "t0").to_numpy(), 0] = np.nan
    mdata = with_matrices(cells, adt=x)
    mdata.mod["rna"] = mdata["rna"][mdata.obs["type"] != "t4"].copy()
    table = daif.tl.markers(mdata, "type")
    assert table.query("type == 't4' and what == 'rna'").empty and table["effect"].isna().sum() == 1
    both = table.query("what == 'adt'").merge(daif.tl.markers(cells, "type"), on=["type", "what", "feature"])
    assert both["effect_x"].corr(both["effect_y"]) > 0.99 and both["log2_fold_change_x"].isna().all()
    assert daif.pl.markers(table, return_fig=True).axes


@pytest.mark.parametrize(
    ("by", "message"), [("nothing", "no obs column"), ("same", "a single value"), ("share", "must differ")]
)
def test_refusals(cells, by, message):
    mdata = part(cells)
    mdata.obs = mdata.obs.assign(same="x", share=cells.obs["type"])
    with pytest.raises(daif.InputError, match=message):
        daif.tl.markers(mdata, by)


def test_the_dot_plot_shows_each_clusters_best(cells):
    table = daif.tl.markers(cells, "type")
    for given in None, Figure().subplots():
        ax = daif.pl.markers(table, 2, ax=given, show=False)
        shown = [label.get_text() for label in ax.get_xticklabels()]
        assert len(shown) == 20 and shown[0] == table["feature"][0]
        assert [label.get_text() for label in ax.get_yticklabels()] == ["t0", "t1", "t2", "t3", "t4"]
    for wrong in cells, table[:0], table.assign(effect=-1):
        with pytest.raises(daif.InputError, match="`table`"):
            daif.pl.markers(wrong)
