"""Rebuild the DAIF paper's comparisons on its simulation: factor errors, and test errors under both links."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..common.options import add_choices, make_parser, positive
from ..common.report import mean_se, row, table
from ..common.running import start
from . import cooperative, multiview, ours
from .trial import LINKS, RANKS, Fit, Trial

Method = Callable[[Trial], Fit]
JOINT_SPACES = {"ajive": multiview.ajive, "mcca": multiview.mcca, "gcca": multiview.gcca, "hpca": multiview.hpca}
METHODS: dict[str, tuple[str, Method]] = {
    "daif": ("daif_sc, defaults", ours.fit),
    "paper": ("daif_sc, the paper's settings", partial(ours.fit, **ours.PAPER_SETTINGS)),
    "late": ("daif_sc, late fusion", partial(ours.fit, fusion="late")),
    "early": ("daif_sc, early fusion", partial(ours.fit, fusion="early")),
    "split": ("daif_sc, `sample_split=0.3`", partial(ours.fit, sample_split=0.3)),
    **{
        name + key: (name.upper() + label, partial(multiview.fit, joint_space=space, free=bool(key)))
        for key, label in [("", ""), ("_free", ", free individual ranks")]
        for name, space in JOINT_SPACES.items()
    },
    "cooperative": ("cooperative lasso", cooperative.fit),
}
PREDICTORS_ONLY = ("split", "cooperative")


def measure(method: Method, trials: list[Trial], n_factors: int, n_predictions: int) -> dict[str, list[float]]:
    """Errors by modality on the first `n_factors` trials, and by link on the first `n_predictions`."""
    errors: dict[str, list[float]] = {key: [] for key in (*RANKS, *LINKS)}
    for index, trial in enumerate(trials[: max(n_factors, n_predictions)]):
        fit = method(trial)
        if index < n_factors and fit.factors is not None:
            for name, estimate in fit.factors.items():
                errors[name].append(trial.factor_error(name, estimate))
        for link in LINKS if index < n_predictions else ():
            if (predicted := fit.predict(link)) is not None:
                errors[link].append(trial.test_error(link, predicted))
    return errors


def main() -> None:
    parser = make_parser("paper", __doc__, ["factors", "prediction"])
    add_choices(parser, "--methods", METHODS)
    parser.add_argument("--n", type=positive, default=3000, help="training samples; a tenth as many are tested")
    parser.add_argument("--seeds", type=positive, default=10, help="simulations for the factor errors")
    parser.add_argument("--prediction-seeds", type=positive, default=5, help="simulations for the test errors")
    args = parser.parse_args()
    n_factors = args.seeds if "factors" in args.parts else 0
    n_predictions = args.prediction_seeds if "prediction" in args.parts else 0
    start("cca-zoo")
    trials = [Trial.draw(args.n, seed) for seed in range(max(n_factors, n_predictions))]
    table(
        f"The paper's simulation, n = {args.n}",
        f"Mean ± standard error; lower is better. Factor errors: {n_factors} seeds, ranks given, centred truth. "
        f"Test MSE: {n_predictions} seeds of {args.n // 10} samples, with a noise floor of 0.01; a linear head for the "
        "linear link, and a network for the single-index link. MCCA and GCCA are cca-zoo's; AJIVE, hierarchical PCA "
        "(HPCA) and cooperative lasso are our own implementations. The paper's recipe gives these multiview methods "
        "two joint factors in every modality, also in the independent third; free individual ranks lift that limit. "
        "On modalities cut to their true ranks, AJIVE, MCCA and GCCA find nearly the same joint space.",
        ["method", "factors 1", "factors 2", "factors 3", "MSE, linear", "MSE, single-index"],
    )
    for key in args.methods:
        label, method = METHODS[key]
        errors = measure(method, trials, 0 if key in PREDICTORS_ONLY else n_factors, n_predictions)
        if any(errors.values()):
            row(label, *(mean_se(values, 4) for values in errors.values()))


if __name__ == "__main__":
    main()
