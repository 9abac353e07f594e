"""The cost of one non-zero in the two sparse products."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from daif_sc.core.data.block import as_block

from .measure import compare, in_turns, seconds

CELLS, FEATURES, DENSITY, COLUMNS = 4000, 50_000, 0.066, 32
# With so few features the dense side stays in the first cache, which leaves only the arithmetic.
CACHED_FEATURES = 128


def run(args: Namespace) -> None:
    rng = np.random.default_rng(0)
    x = sp.csr_array(rng.random((CELLS, FEATURES), np.float32) < DENSITY).astype(np.float32)
    block = as_block(x).signs().select(np.arange(FEATURES))
    floor = replace(block, indices=block.indices % CACHED_FEATURES, width=CACHED_FEATURES)
    right, left = rng.random((FEATURES, COLUMNS), np.float32), rng.random((CELLS, COLUMNS), np.float32)
    jobs = (
        lambda: (block.dot(right), block.tdot(left)),
        lambda: (floor.dot(right[:CACHED_FEATURES]), floor.tdot(left)),
        lambda: (x @ right, x.T @ left),
    )
    ours, least, scipy = in_turns(3 * args.repeats + 1, *(partial(seconds, job) for job in jobs))[:, 1:] * 1e9 / x.nnz
    compare(f"both products with {COLUMNS} columns, for a non-zero on one core, against the floor", ours, least, "ns")
    compare("the same, against scipy", ours, scipy, "ns")
