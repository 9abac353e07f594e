"""Score daif_sc and its peers on public data sets, and on simulated batches. No model sees the labels that score it."""

from __future__ import annotations

from ..common.data import at_hand
from ..common.methods import LABELS
from ..common.options import add_choices, add_data, make_parser, positive
from ..common.running import run_parts, start
from . import batches, embedding, mosaic, protein, survival, transfer, withheld

ON_FILES = {
    "embedding": embedding,
    "withheld": withheld,
    "protein": protein,
    "survival": survival,
    "transfer": transfer,
    "mosaic": mosaic,
}
PARTS = {**ON_FILES, "batches": batches}


def main() -> None:
    parser = make_parser("real_data", __doc__, PARTS)
    add_data(parser)
    add_choices(parser, "--methods", LABELS, skip=["mofa"])
    add_choices(parser, "--sets", dict.fromkeys(name for part in ON_FILES.values() for name in part.SETS))
    parser.add_argument("--subsamples", type=int, default=0, help="repeats of `embedding` on 80%% of the cells")
    parser.add_argument(
        "--seeds", type=positive, default=3, help="splits for `transfer` and `withheld`, simulations for `batches`"
    )
    parser.add_argument("--reference-cells", type=positive, default=5000, help="the reference's size in `transfer`")
    parser.add_argument("--batch-cells", type=positive, default=4000, help="the simulation's size in `batches`")
    args = parser.parse_args()
    args.sets = at_hand(args.data, args.sets)
    start("mofapy2", "harmonypy")
    run_parts(args, {name: part.run for name, part in PARTS.items()})


if __name__ == "__main__":
    main()
