"""Small simulated data with a known truth, and scores against it."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from sklearn.neighbors import NearestNeighbors

import daif_sc as daif


def build(**matrices):
    """A MuData with the cells c0, c1, ... and the features <modality>0, <modality>1, ..."""
    return MuData(
        {
            name: AnnData(
                x,
                pd.DataFrame(index=[f"c{i}" for i in range(x.shape[0])]),
                pd.DataFrame(index=[f"{name}{j}" for j in range(x.shape[1])]),
            )
            for name, x in matrices.items()
        }
    )


def observe(rng, factors, width, strength=0.3):
    """`factors` through random loadings, with unit noise."""
    signal = factors @ rng.normal(size=(factors.shape[1], width)) * strength
    return (signal + rng.normal(size=signal.shape)).astype(np.float32)


def gaussian(n=300, seed=0, widths=(80, 120), n_types=4, strength=0.3):
    """Modalities a and b that share cell types and a continuous factor, on which `obs["y"]` depends."""
    rng = np.random.default_rng(seed)
    types = rng.integers(n_types, size=n)
    factors = np.column_stack([np.eye(n_types)[types] * 2, rng.normal(size=n)])
    mdata = build(
        **{name: observe(rng, factors, width, strength) for name, width in zip("abcdef", widths, strict=False)}
    )
    mdata.obs["type"] = pd.Categorical([f"t{t}" for t in types])
    mdata.obs["y"] = factors[:, -1] + factors[:, 0] + 0.3 * rng.normal(size=n)
    return mdata


def counts(types, seed=0, batch=None, spread=0.7, genes=300, proteins=12, depth=600):
    """RNA and antibody counts of these cell types. Batches shift log rates as much as types do."""
    rng = np.random.default_rng(seed)

    def rates(width):
        log_rate = rng.normal(size=width) + rng.normal(0, spread, (types.max() + 1, width))[types]
        shifts = rng.normal(0, spread, (8, width))
        return np.exp(log_rate + (0 if batch is None else shifts[batch]))

    rna, adt = rates(genes), rates(proteins)
    size = rng.lognormal(0, 0.3, (len(types), 1))
    mdata = build(
        rna=sp.csr_matrix(rng.poisson(rna / rna.sum(1, keepdims=True) * depth * size).astype(np.float32)),
        adt=rng.poisson(30 * adt * rng.lognormal(0, 0.25, adt.shape)).astype(np.float32),
    )
    mdata.obs["type"] = pd.Categorical([f"t{t}" for t in types])
    if batch is not None:
        mdata.obs["batch"] = pd.Categorical([f"b{b}" for b in batch])
    return mdata


def cite(n=300, seed=0, n_types=4, **options):
    return counts(np.random.default_rng(seed).integers(n_types, size=n), seed, **options)


def many_types(n_types, n, seed=0, genes=700):
    """Two modalities of counts, in which each type changes a tenth of the genes."""
    rng, matrices = np.random.default_rng(seed), {}
    types = rng.integers(n_types, size=n)
    for name in "rna", "spliced":
        changes = rng.normal(0, 1.5, (n_types, genes)) * (rng.random((n_types, genes)) < 0.1)
        rates = np.exp(rng.normal(0, 0.7, genes) + changes[types])
        matrices[name] = rng.poisson(rates * rng.lognormal(0, 0.3, (n, 1)))
    mdata = build(**matrices)
    mdata.obs["type"] = pd.Categorical([f"t{t}" for t in types])
    return mdata


def part(mdata, rows=slice(None), modalities=None):
    """A fresh MuData of some cells and modalities, with the obs columns but without any result."""
    names = mdata.obs_names[rows]
    own = {name: mdata[name][mdata[name].obs_names.isin(names)] for name in modalities or mdata.mod}
    out = MuData({name: AnnData(a.X.copy(), a.obs[[]].copy(), a.var[[]].copy()) for name, a in own.items()})
    for column in mdata.obs.columns:
        if not column.startswith("daif"):
            out.obs[column] = mdata.obs[column].reindex(out.obs_names)
    return out


def embedding(mdata, **options):
    return daif.tl.integrate(mdata, copy=True, **options).obsm["X_daif"]


def difference(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def neighbours(points, count=15):
    return NearestNeighbors(n_neighbors=count).fit(points).kneighbors(return_distance=False)


def agreement(points, labels, rows=slice(None), count=15):
    """The share of the neighbours that have a cell's own label."""
    labels = np.asarray(labels)
    return np.mean((labels[neighbours(points, count)] == labels[:, None])[rows])


def explained(points, truth):
    """The share of the variance of `truth` that is linear in `points`."""
    design, truth = np.column_stack([points, np.ones(len(points))]), np.asarray(truth, float)
    return 1 - np.var(truth - design @ np.linalg.lstsq(design, truth)[0], axis=0).sum() / np.var(truth, axis=0).sum()


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def with_matrices(mdata, **matrices):
    """A fresh MuData in which these modalities have other values."""
    out = part(mdata)
    for name, x in matrices.items():
        out[name].X = x
    return out


def projected(query, reference, **options):
    return daif.tl.project(query, reference, copy=True, **options).obsm["X_daif"]


def study(n_donors=12, seed=0, cells=240, visits=1, shares=(0.4, 0.25, 0.15, 0.12, 0.08)):
    """Counts of five types from donors who differ in size, shares and profiles. Every other one is "treated".

    With two `visits`, each donor is also sampled "before" and "after".
    """
    rng, n_types = np.random.default_rng(seed), len(shares)
    sizes = rng.integers(cells // 2, 3 * cells // 2, n_donors)
    donor, mixes = np.repeat(np.arange(n_donors), sizes), shares * rng.lognormal(0, 0.15, (n_donors, n_types))
    types = np.concatenate(
        [rng.choice(n_types, size, p=mix / mix.sum()) for size, mix in zip(sizes, mixes, strict=True)]
    )

    def rates(width, scale):
        by_set = rng.normal(0, 0.7, (n_types, 1, width)) + rng.normal(0, 0.08, (n_types, n_donors, width))
        log_rate = rng.normal(size=width) + rng.normal(0, 0.15, (n_donors, width)) + by_set
        return scale * np.exp(log_rate)[types, donor] * rng.lognormal(0, 0.3, (len(donor), 1))

    rna, adt = (
        sp.csr_matrix(rng.poisson(rates(200, 0.3)).astype(np.float32)),
        rng.poisson(rates(40, 10) * rng.lognormal(0, 0.4, (n_donors, 1))[donor]),
    )
    mdata = build(rna=rna, adt=adt.astype(np.float32))
    mdata.obs["type"], mdata.obs["donor"] = pd.Categorical([f"t{t}" for t in types]), [f"d{d:02}" for d in donor]
    mdata.obs["condition"], mdata.obs["batch"] = np.where(donor % 2, "treated", "control"), (donor // 2 % 2).astype(str)
    mdata.obs["age"] = rng.uniform(20, 80, n_donors)[donor]
    if visits == 2:
        mdata.obs["visit"] = pd.Categorical.from_codes(rng.integers(2, size=len(donor)), ["before", "after"])
    return mdata


def scaled(mdata, name, cells, features, fold):
    """A fresh MuData in which these cells have `fold` times as much of these features."""
    x = mdata[name].to_df().to_numpy().copy()
    x[np.ix_(np.asarray(cells), features)] *= fold
    return with_matrices(mdata, **{name: x})


def multiome(n=600, seed=0, n_types=6, n_genes=150, reads=150):
    """RNA and peaks of the same cells, and the table of the genes. Each gene has a promoter and a peak that follow it,
    and two that follow other genes. RNA alone shows `obs["subtype"]`.
    """
    rng = np.random.default_rng(seed)
    types, subtype = rng.integers(n_types, size=n), rng.integers(2, size=n)
    programs = np.column_stack([np.eye(n_types)[types], rng.normal(0, 0.25, (n, 4))])
    change = programs @ rng.normal(size=(n_types + 4, n_genes))
    follows = np.column_stack([*[np.arange(n_genes)] * 2, *rng.integers(n_genes, size=(2, n_genes))]).ravel()
    own = np.outer((types == 0) * (2 * subtype - 1), rng.normal(size=n_genes))
    rates = np.exp(change + own), np.exp(change[:, follows] + rng.normal(0, 0.5, len(follows)))
    rna, atac = (
        sp.csr_matrix(rng.poisson(rate / rate.sum(1, keepdims=True) * depth * rng.lognormal(0, 0.3, (n, 1))), dtype="f")
        for rate, depth in zip(rates, (800, reads), strict=True)
    )
    mdata, starts = build(rna=rna, atac=atac), 1_000_000 * (1 + np.arange(n_genes) // 2)
    genes = pd.DataFrame({"gene": mdata["rna"].var_names, "chrom": np.tile(["chr1", "chr2"], n_genes // 2)})
    genes = genes.assign(start=starts + 1, end=starts + 20_000, strand="+")
    mdata["atac"].var_names = [
        f"{chrom}:{start + offset}-{start + offset + 400}"
        for chrom, start in zip(genes["chrom"], starts, strict=True)
        for offset in (-200, 25_000, 60_000, 80_000)
    ]
    mdata = MuData(dict(mdata.mod))
    mdata.obs["type"], mdata.obs["subtype"] = pd.Categorical([f"t{own}" for own in types]), subtype
    return mdata, genes
