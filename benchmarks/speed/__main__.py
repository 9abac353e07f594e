"""Time and memory of `integrate` beside its peers, and by stage. The parts `memory` and `disk` need Linux."""

from __future__ import annotations

import sys
from pathlib import Path

from ..common.options import add_choices, add_data, make_parser, positive
from ..common.report import table
from ..common.running import run_parts, start
from . import kernel, race, resources, rivals, stages

ROWS = {
    "study": race.study,
    "race": race.run,
    "ranks": race.equal_ranks,
    "types": race.many_types,
    "nan": race.scattered,
    "kernel": kernel.run,
    "pca": rivals.pca,
    "mofa": rivals.mofa,
    "wnn": rivals.wnn,
    "scaling": resources.scaling,
    "modalities": resources.modalities,
    "memory": resources.memory,
    "disk": resources.disk,
    "startup": resources.startup,
}


def main() -> None:
    parser = make_parser("speed", __doc__, [*ROWS, "stages"])
    add_data(parser)
    add_choices(parser, "--storages", stages.STORAGES)
    parser.add_argument("--cells", type=positive, default=30_000, help="the size of the case at real depth")
    parser.add_argument("--shallow-cells", type=positive, default=100_000, help="the size of the shallow case")
    parser.add_argument("--disk-cells", type=positive, default=1_000_000, help="the size of the file in `disk`")
    parser.add_argument("--cite-cells", type=positive, help="use only so many cells in `mofa` and `wnn`")
    parser.add_argument(
        "--repeats", type=positive, default=3, help="runs of each measurement but `mofa`, `memory` and `disk`"
    )
    parser.add_argument("--scratch", type=Path, help="a folder for temporary files, which take 7 GB a million cells")
    args = parser.parse_args()
    if {"memory", "disk"} & set(args.parts) and sys.platform != "linux":
        parser.error("the parts `memory` and `disk` need Linux; choose others with --parts")
    if args.scratch is not None and not args.scratch.is_dir():
        parser.error(f"--scratch: {args.scratch} is not a folder")
    start("scranpy", "harmonypy", "mofapy2", "dask", "zarr")
    if ROWS.keys() & args.parts:
        table(
            "Time and memory",
            f"Medians and ranges of {args.repeats} turns after a warm-up. Cells are simulated at real depth, and "
            "shallow ones by `teaseq_like`, unless a data set is named. `integrate` starts from raw counts, while the "
            "preprocessing for MOFA+ and WNN is not timed, nor the compilation that WNN repeats in every call.",
            ["comparison", "daif_sc", "against", "result"],
        )
    run_parts(args, ROWS)
    run_parts(args, {"stages": stages.run})


if __name__ == "__main__":
    main()
