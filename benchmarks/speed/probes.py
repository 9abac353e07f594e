"""Measurements that need a fresh process. Each prints one line of JSON.

The imports are inside the functions, because `startup` times them.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from time import perf_counter

from ..common.options import quiet

TINY = {"n_obs": 300, "n_genes": 300, "n_peaks": 2000, "n_proteins": 20}


def _resident(field: str) -> float:
    """Linux's current (VmRSS) or peak (VmHWM) resident memory, in GB. `ru_maxrss` would include the parent's peak."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) * 1024 / 1e9


def startup() -> dict[str, float]:
    marks = [perf_counter()]
    import mudata  # noqa: F401

    marks.append(perf_counter())
    import daif_sc as daif
    import daif_sc.tl  # Loaded on first use, so it is counted here.

    marks.append(perf_counter())
    times = {"mudata": marks[1] - marks[0], "import": marks[2] - marks[1]}
    for call in ("first", "second"):
        mdata, start = daif.datasets.teaseq_like(**TINY), perf_counter()
        daif.tl.integrate(mdata)
        times[call] = perf_counter() - start
    return times


def memory(path: str, batch_key: str) -> dict[str, float]:
    """The input is read, not simulated, so that the peak before the call stays at the input's size."""
    from mudata import read_h5mu
    from scipy.sparse import issparse

    import daif_sc as daif

    daif.tl.integrate(daif.datasets.teaseq_like(**TINY))
    mdata = read_h5mu(path)
    matrices = [adata.X for adata in mdata.mod.values()]
    size = sum(x.data.nbytes + x.indices.nbytes + x.indptr.nbytes if issparse(x) else x.nbytes for x in matrices)
    before = _resident("VmRSS")
    daif.tl.integrate(mdata, batch_key=batch_key or None)
    return {"input": size / 1e9, "extra": _resident("VmHWM") - before}


def backed(path: str) -> dict[str, float]:
    from mudata import read_h5mu

    import daif_sc as daif

    mdata, start = read_h5mu(path, backed="r"), perf_counter()
    daif.tl.integrate(mdata)
    return {"seconds": perf_counter() - start, "peak": _resident("VmHWM"), "factors": mdata.obsm["X_daif"].shape[1]}


if __name__ == "__main__":
    quiet()
    print(json.dumps({"startup": startup, "memory": memory, "backed": backed}[sys.argv[1]](*sys.argv[2:])))
