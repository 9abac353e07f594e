"""Measure what rests on pairs of features: tested links, and the tying of modalities that share no cells."""

from __future__ import annotations

from ..common.options import add_data, make_parser, positive
from ..common.running import run_parts, start
from . import links, unpaired

PARTS = {"links": links, "unpaired": unpaired}


def main() -> None:
    parser = make_parser("genome", __doc__, PARTS)
    add_data(parser)
    parser.add_argument("--genes", help="for snare_cortex: an annotation of mm10, in any form that pair_features reads")
    parser.add_argument("--seeds", type=positive, default=3, help="random halves of the cells")
    args = parser.parse_args()
    if args.genes is None and args.data is not None and (args.data / "snare_cortex.h5mu").is_file():
        parser.error("snare_cortex needs --genes")
    start()
    run_parts(args, {name: part.run for name, part in PARTS.items()})


if __name__ == "__main__":
    main()
