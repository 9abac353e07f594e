from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from mudata import MuData

from ..heads.target import TASKS, make_target
from ..io.columns import obs_column
from ..io.container import require_mudata
from ..io.transaction import check_copy, writing
from ..prediction.study import read_study
from ..prediction.training import check_head, train
from ..reference.mapping import sample_of
from ..runtime.arguments import Seed, as_seed, one_of, slot_name
from ..runtime.errors import InputError, InputTypeError, blames, spell
from ..runtime.log import visible_log
from ..runtime.threads import running
from ..storage.entry import load_reference
from ..storage.predictions import write_predictor


@blames("mdata")
def fit_predictor(
    mdata: MuData,
    target: str | tuple[str, str],
    *,
    task: Literal["auto", "regression", "binary", "multiclass", "survival"] = "auto",
    head: Literal["linear", "mlp"] = "linear",
    groups: str | None = None,
    covariates: str | Sequence[str] | None = None,
    sample_split: float | None = None,
    key: str = "daif",
    name: str = "prediction",
    rng: Seed = 0,
) -> None:
    """Train a predictor on an integrated reference, and store it with the model.

    It is trained through the posterior of the factors, on evidence that is distributed like that of new cells.
    Cells without a target are left out and counted. To predict a feature, first move it out of the data with
    :func:`~daif_sc.pp.pop_feature`.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate`.
    target
        An obs column (`"age"`, `"rna:cell_type"`), or a `(time, event)` pair of them. Events are booleans or 0/1.
    task
        `"auto"` is survival (Cox) for a pair, binary for two distinct values, regression for other numbers, and
        multiclass for labels.
    head
        `"linear"` has a ridge penalty chosen by cross-validation, and adds a term on what the factors leave of a
        modality's features where that helps. `"mlp"` adds a two-layer network for each fusion cluster instead,
        averaged over posterior draws.
    groups
        An obs column, such as the donor, whose cells are not independent. A group stays in one fold, counts as one
        sample if the target belongs to it, and gets a prediction of its own from :func:`~daif_sc.tl.predict`.
    covariates
        Numeric or categorical obs columns, such as age and stage, that enter the head without the ridge. A query must
        have them too. A missing value, or a level that training did not have, gets the covariate's average effect.
    sample_split
        A share of the labelled cells, such as 0.3, to train on, while the factors are learnt again from the rest
        (the paper's appendix E). By default all cells serve for both.
    key
        The `key_added` of the integration.
    name
        The predictor's name. Fitting under a name again replaces the predictor, and drops its predictions.
    rng
        A seed or a generator, for the folds, the draws and the network.

    Returns
    -------
    None. The predictor is in `.uns["daif"]["predictors"][name]`. Its `"scores"` is a table of the cross-validated R²,
    accuracy or C-index, beside that of guessing and each class's recall. `"modality_scores"` has those for queries with
    fewer modalities. See :doc:`/prediction`.
    """
    reference = load_reference(require_mudata(mdata), key)
    if not mdata.n_obs:
        raise InputError("The MuData has no cells to train on. Fit predictors on the reference, before `get.model`.")
    check_head(head, sample_split)
    check_copy(mdata, False)
    name, seed = slot_name("name", name), as_seed(rng)
    if not isinstance(target, str) and (not isinstance(target, tuple | list) or len(target) != 2):
        raise InputTypeError(
            f"{spell('target')} must be the name of an obs column, or a (time, event) pair of names.", "target"
        )
    columns = [target] if isinstance(target, str) else list(target)
    values = blames("target")(make_target)(
        [obs_column(mdata, c, "target") for c in columns], one_of("task", task, ("auto", *TASKS))
    )
    grouping = None if groups is None else obs_column(mdata, groups, "groups").rename(groups)
    study = read_study(mdata, values, columns, grouping, covariates)
    with visible_log(), running(progress=True):
        sample = sample_of(mdata, mdata, reference, key)
        trained = train(mdata, reference, sample, study, head=head, sample_split=sample_split, seed=seed)
    with writing(mdata) as holder:
        write_predictor(holder, trained, key, name)
