"""Clusters, trajectories, batches and reference mapping on public data. No model sees the labels that score it."""

from __future__ import annotations

from ..common.options import add_choices, add_data, make_parser, positive
from ..common.running import run_parts, start
from . import ablation, alarms, batches, borrowing, clusters, continuum, mapping, new_batch, novelty, scib

PARTS = {
    "clusters": clusters,
    "continuum": continuum,
    "ablation": ablation,
    "borrowing": borrowing,
    "batches": batches,
    "scib": scib,
    "mapping": mapping,
    "novelty": novelty,
    "new_batch": new_batch,
    "alarms": alarms,
}


def main() -> None:
    parser = make_parser("structure", __doc__, PARTS)
    add_data(parser)
    add_choices(parser, "--methods", ["daif", "peers"])
    parser.add_argument("--seeds", type=positive, default=3, help="repeats of what is drawn at random")
    args = parser.parse_args()
    start("harmonypy", "igraph")
    run_parts(args, {name: part.run for name, part in PARTS.items()})


if __name__ == "__main__":
    main()
