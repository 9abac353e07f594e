"""Measure the tools that interpret an integration: programs, shared signal, weights, associations and links."""

from __future__ import annotations

from ..common.options import add_data, make_parser, positive
from ..common.running import run_parts, start
from . import associations, links, programs, shares, weights

PARTS = {"programs": programs, "shares": shares, "weights": weights, "associations": associations, "links": links}


def main() -> None:
    parser = make_parser("interpretation", __doc__, PARTS)
    add_data(parser)
    parser.add_argument("--seeds", type=positive, default=5, help="repeats of each simulation")
    args = parser.parse_args()
    start()
    run_parts(args, {name: part.run for name, part in PARTS.items()})


if __name__ == "__main__":
    main()
