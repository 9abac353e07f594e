"""Measure what a clinical study needs of a predictor: donors as the unit, covariates, curves and weak signal."""

from __future__ import annotations

from ..common.options import add_data, make_parser, positive
from ..common.running import run_parts, start
from . import comparison, covariates, curves, donors, events, genes, intervals, levels, patients, residuals

PARTS = {
    "donors": donors,
    "intervals": intervals,
    "curves": curves,
    "events": events,
    "covariates": covariates,
    "residuals": residuals,
    "levels": levels,
    "genes": genes,
    "comparison": comparison,
    "patients": patients,
}


def main() -> None:
    parser = make_parser("clinical", __doc__, PARTS)
    add_data(parser)
    parser.add_argument("--seeds", type=positive, default=20, help="repeats of each simulation")
    args = parser.parse_args()
    start("pydeseq2", "pylimma")
    run_parts(args, {name: part.run for name, part in PARTS.items()})


if __name__ == "__main__":
    main()
