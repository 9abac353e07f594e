import numpy as np
import pytest
import scipy.sparse as sp

from daif_sc.core.data import chunks
from daif_sc.core.data.block import as_block, compact
from daif_sc.core.data.chunks import as_chunks
from daif_sc.core.data.design import Design
from daif_sc.core.data.matrix import Matrix, column_moments, design_sums
from daif_sc.runtime.threads import running


@pytest.fixture(params=[np.asarray, sp.csr_array, sp.csc_matrix, "dask"])
def store(request, monkeypatch):
    monkeypatch.setattr(chunks, "MAX_BLOCK_ROWS", 40)
    if request.param == "dask":
        return lambda x: pytest.importorskip("dask.array").from_array(x, chunks=(35, 20))
    return request.param


@pytest.mark.parametrize("density", [0.3, 0.9])
@pytest.mark.parametrize("kept", [20, 55])
def test_products_and_moments_match_the_dense_matrix(store, density, kept):
    rng = np.random.default_rng(0)
    x = rng.gamma(2, size=(100, 60)) * (rng.random((100, 60)) < density)
    columns = rng.permutation(60)[:kept]
    data = as_chunks(store(x)).then(lambda block: block.select(columns)).then(compact).cached()
    x, amplitude, batch = x[:, columns], rng.uniform(0.5, 2, 100), rng.integers(1, 4, size=100)
    design = Design.of([batch], {4: (covariate := rng.normal(size=100))}, 100, 5)
    terms = np.column_stack([np.ones(100), np.eye(3)[batch - 1], covariate])
    offsets, scale = rng.normal(size=(5, kept)), rng.uniform(0.5, 2, kept)
    matrix, dense = Matrix(data, amplitude, design, offsets, scale), amplitude[:, None] * (x - terms @ offsets) * scale
    right, left = rng.normal(size=(kept, 5)), rng.normal(size=(100, 11))
    with running():
        np.testing.assert_allclose(matrix.dot(right), dense @ right, atol=1e-4)
        np.testing.assert_allclose(matrix.tdot(left), dense.T @ left, atol=1e-4)
        np.testing.assert_allclose(matrix.gram(right), dense.T @ dense @ right, atol=1e-2)
        np.testing.assert_allclose(matrix.row_squares(), np.sum(dense**2, axis=1), rtol=1e-5)
        np.testing.assert_allclose(design_sums(data, design), terms.T @ x, atol=1e-3)
        moments = column_moments(data, amplitude, rng.normal(size=kept))
    mean = np.average(x, 0, amplitude)
    second, fourth = (np.average((x - mean) ** power, 0, amplitude) for power in (2, 4))
    np.testing.assert_allclose(moments.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(moments.variance, second, rtol=1e-5)
    np.testing.assert_allclose(moments.support, 100 * second**2 / fourth, rtol=1e-4)


def test_moments_skip_nan_and_survive_a_huge_mean(store):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100, 4)) + np.array([0, 1e6, 0, 0])
    x[:30, 0], x[:, 2] = np.nan, 0.1
    moments = column_moments(as_chunks(store(x)).then(compact), np.ones(100), np.nanmean(x, 0))
    np.testing.assert_allclose(moments.variance, np.nanvar(x, 0), rtol=1e-5, atol=1e-20)
    np.testing.assert_allclose(moments.observed, [0.7, 1, 1, 1])
    assert moments.variance[2] == 0


@pytest.mark.slow
@pytest.mark.parametrize("n_features", [5000, 90_000])
@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("rank", [1, 17, 40, 70])
def test_products_over_several_tiles_and_panels(n_features, is_binary, rank, monkeypatch):
    """With joined blocks, an empty row, and features in another order than the matrix has them."""
    monkeypatch.setattr(chunks, "MAX_BLOCK_ROWS", 32)
    rng = np.random.default_rng(0)
    x = (
        sp.random_array((100, n_features), density=0.04, rng=rng, format="csr")
        .multiply(np.arange(100)[:, None])
        .tocsr()
    )
    x.eliminate_zeros()
    columns, size = rng.permutation(n_features)[: n_features * 3 // 4], rng.uniform(1, 2, 100)

    def prepare(block, size):
        return (block.signs() if is_binary else block).select(columns).scale_rows(size).map(np.log1p)

    data = as_chunks(x).then(prepare, size).cached()
    assert data.bounds == (0, 100)
    block, exact = data.parts[0](), ((x.sign() if is_binary else x)[:, columns] * size[:, None]).log1p()
    assert (block.by_row, block.indices.itemsize) == (is_binary, 2 if n_features == 5000 else 4)
    right, left = rng.normal(size=(len(columns), rank)), rng.normal(size=(100, rank))
    np.testing.assert_allclose(block.dot(right), exact @ right, atol=2e-3)
    np.testing.assert_allclose(block.tdot(left), exact.T @ left, atol=1e-4)
    np.testing.assert_allclose(block.row_sums(), exact.sum(1), rtol=1e-5)
    np.testing.assert_allclose(block.toarray(), exact.toarray(), rtol=1e-5, atol=1e-6)


def test_signs_keep_stored_zeros_and_nan():
    x = sp.csr_array(([3.0, 0, np.nan, 2], [0, 1, 2, 0], [0, 3, 4]), shape=(2, 9))
    np.testing.assert_array_equal(as_block(x).signs().toarray(), np.sign(x.toarray()))
