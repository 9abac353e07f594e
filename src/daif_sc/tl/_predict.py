from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from mudata import MuData

from ..io.columns import find_column, obs_column
from ..io.container import remedy_for_tables, require_mudata
from ..io.transaction import writing
from ..prediction.predicting import Cells, check_times, columns
from ..reference.mapping import check_query, map_query, query_options, read_query
from ..reference.placing import find_novelty, place
from ..reference.rereading import evidence_of
from ..runtime.arguments import flag, share
from ..runtime.errors import blames
from ..runtime.log import logger, visible_log
from ..runtime.threads import running
from ..storage.entry import load_predictor, load_reference
from ..storage.predictions import write_prediction
from ..storage.predictors import Trained
from ..storage.schema import encode
from ..storage.slots import write_novelty, write_projection


@blames("query")
def predict(
    query: MuData,
    reference: MuData | None = None,
    *,
    interval: float = 0.9,
    times: float | Sequence[float] | None = None,
    groups: str | None = None,
    repair: bool | None = None,
    key: str = "daif",
    name: str = "prediction",
    copy: bool = False,
) -> MuData | None:
    """Predict for new cells, which are projected on the way, or for the reference's own.

    Intervals and probabilities are calibrated on held-out reference cells, for each set of modalities that a cell
    may have. A query that needs `layer` or `batch_key` goes through :func:`~daif_sc.tl.project` first; those choices
    are remembered.

    Parameters
    ----------
    query
        The cells to predict for.
    reference
        A MuData that went through :func:`~daif_sc.tl.fit_predictor`; `query` itself by default.
    interval
        The coverage of a regression's prediction intervals. `n` labelled samples vouch for `n / (n + 1)` at most;
        beyond that the width is extrapolated, with a warning.
    times
        For a survival predictor, the times at which to give the chance of no event so far, in the unit of training.
    groups
        The obs column whose groups of cells get a prediction each. By default it is the `groups` of
        :func:`~daif_sc.tl.fit_predictor`, if the query has that column.
    repair
        As in :func:`~daif_sc.tl.project`. By default True, unless the query was last projected or integrated without.
    key
        The `key_added` of the integration.
    name
        The predictor's name.
    copy
        Return a copy instead of writing to `query`.

    Returns
    -------
    None, or the copy, with the slots of :func:`~daif_sc.tl.project` and, named after `key` and `name`,

    `.obs["daif_prediction"]`
        The value, the label, or the log-risk (higher is worse).
    `.obs["daif_prediction_lower"]`, `.obs["daif_prediction_upper"]`
        In regression, the interval.
    `.obs["daif_prediction_confidence"]`, `.obsm["daif_prediction_proba"]`
        In classification, the probability of the label, and a table of those of all classes. They are flattened for
        cells that are unlike the reference.
    `.obsm["daif_prediction_survival"]`
        With `times`, a table with a column for each.
    `.obs["daif_prediction_group"]`, `.uns["daif"]["predictions"]["prediction"]["groups"]`
        With groups, the prediction for each cell's group (and its `_lower` and `_upper`, or `_confidence`), and a
        table with a row for each group.
    """
    holder = require_mudata(query, "query") if reference is None else require_mudata(reference, "reference")
    fitted, coverage = load_reference(holder, key), share("interval", interval)
    check_query(query, fitted, key, copy)
    trained, options = load_predictor(holder, key, name), query_options(query, key)
    options |= {} if repair is None else {"repair": flag("repair", repair)}
    asked = None if times is None else check_times(times, trained.predictor)
    grouping = _grouping(query, trained, groups)
    with visible_log(), running(progress=True):
        refitted = trained.reference
        answers = "These answers" if refitted is None else "The embedding and novelty, though not the predictions,"
        found, record = (
            (evidence_of(query, holder, fitted, key, options, answers), None)
            if query is holder
            else map_query(query, fitted, options)
        )
        placed = None if record is None else place(fitted, found.sample)
        novelty = find_novelty(query, found, options, holder, fitted, key)
        data = found if refitted is None else read_query(query, refitted, **options)
        cells = Cells.of(trained, query, refitted or fitted, data, None if refitted else placed)
        cells.log_scores()
        is_doubted = placed is not None and fitted.abilities.doubts_novel_cells
        prediction = cells.predict(coverage, novelty.doubt if is_doubted else 1.0)
        obs, obsm = columns(trained.predictor, prediction, query.obs_names, asked)
        about = {"task": trained.predictor.task, "target": trained.target, "interval": coverage}
        if trained.predictor.hazard is not None:
            about["hazard"] = encode(trained.predictor.hazard)
        if grouping is not None:
            about["groups"], of_groups = cells.predict_groups(grouping, prediction, coverage, asked)
            obs |= of_groups
        with writing(query, copy=copy) as target:
            if placed is not None and record is not None:
                write_projection(target, fitted, placed, record, key)
            write_novelty(target, novelty.score, key)
            write_prediction(target, obs, obsm, about, key, name)
            written = [f"obs['{key}_{name}{s}']" for s in obs] + [f"obsm['{key}_{name}{s}']" for s in obsm]
            logger.info(f"wrote {', '.join(written)}")
            if obsm and (remedy := remedy_for_tables()):
                logger.info(remedy)
    return target if copy else None


def _grouping(query: MuData, trained: Trained, groups: str | None) -> pd.Series | None:
    if groups is not None:
        return obs_column(query, groups, "groups")
    column = None if trained.groups is None else find_column(query, trained.groups)
    return None if column is None or column.isna().all() else column
