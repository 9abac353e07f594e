"""From each stored format to the next. A step builds new dicts, and never changes the user's own."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

Stored = Mapping[str, Any]


def _each(by_modality: Stored, step: Callable[[Stored], Stored]) -> Stored:
    return {**by_modality, "values": {index: step(part) for index, part in by_modality["values"].items()}}


def _recipe_to_2(recipe: Stored) -> Stored:
    # Format 1 kept no detection rates. Those of Poisson counts are too high for markers, so they are halved.
    shares = np.asarray(recipe["shares"])
    mean = shares / max(shares.max(), 1e-300) if recipe["assay"] == "none" else shares * recipe["depth"]
    return {**recipe, "ids": np.zeros(0, object), "detected": -np.expm1(-mean) / 2}


def _modality_to_2(n_batches: int, fitted: Stored) -> Stored:
    # The effects had a row for each batch, and at least one. The intercept now stands before them.
    old, n_features = fitted["effects"], len(fitted["mean"])
    effects = {
        "rates": np.vstack([np.ones(n_features), old["rates"][:n_batches]]),
        "shifts": np.vstack([np.zeros(n_features), old["shifts"][:n_batches]]),
        "noise": np.ones(n_batches + 1),
        "is_known": np.r_[True, old["is_known"][:n_batches]],
    }
    return {**fitted, "effects": effects, "is_tag": False, "n_borrowed": 0}


def _reference_to_2(reference: Stored, model_id: str) -> Stored:
    arguments, batches, nothing = json.loads(reference["arguments"]), reference["batches"], np.zeros(0)
    keys = np.array([] if arguments["batch_key"] is None else [arguments["batch_key"]], object)
    views = _each(reference["model"]["views"], partial(_modality_to_2, len(batches)))
    return {
        "recipes": _each(reference["recipes"], _recipe_to_2),
        "terms": {
            "batches": {"names": keys, "values": {"0": batches} if len(keys) else {}},
            **{"covariates": nothing.astype(object), "centres": nothing, "spreads": nothing},
        },
        "model": {**reference["model"], "views": views, "state_shifts": {}, "usual_shift": 0.0},
        "arguments": json.dumps(arguments | {"covariates": None}),
        "model_id": model_id,
    }


def _trained_to_2(trained: Stored) -> Stored:
    # Format 1 had one `blur` for all. The rest of what format 2 adds may be absent.
    calibrations = {index: {**old, "blur": np.pi / 8} for index, old in trained["predictor"]["calibrations"].items()}
    # No slot refers to the second model of a sample split, so it needs no ID.
    split = {"reference": _reference_to_2(trained["reference"], "")} if "reference" in trained else {}
    return {**trained, "predictor": {**trained["predictor"], "calibrations": calibrations}, **split}


def _to_2(entry: Stored) -> Stored:
    if "model" not in entry:
        return entry
    new = {**entry, "model": _reference_to_2(entry["model"], entry["model_id"])}
    if "predictors" in entry:
        new["predictors"] = {name: _trained_to_2(trained) for name, trained in entry["predictors"].items()}
    return new


def _with_arguments(reference: Stored, **defaults: Any) -> Stored:
    return {**reference, "arguments": json.dumps(json.loads(reference["arguments"]) | defaults)}


def _reference_to_3(reference: Stored) -> Stored:
    # All else that format 3 adds may be absent.
    recipes = _each(reference["recipes"], lambda recipe: {**recipe, "weighs_by_depth": True})
    return _with_arguments({**reference, "recipes": recipes}, repair=True)


def _each_reference(step: Callable[[Stored], Stored], entry: Stored) -> Stored:
    """The entry's own model, and those of its sample splits."""
    if "model" not in entry:
        return entry
    new = {**entry, "model": step(entry["model"])}
    if "predictors" in entry:
        new["predictors"] = {
            name: {**trained, "reference": step(trained["reference"])} if "reference" in trained else trained
            for name, trained in entry["predictors"].items()
        }
    return new


STEPS: dict[int, Callable[[Stored], Stored]] = {
    2: _to_2,
    3: partial(_each_reference, _reference_to_3),
    4: partial(_each_reference, partial(_with_arguments, weights=None, pairs=None)),
}
FORMAT_VERSION = max(STEPS)


def migrate(entry: Stored) -> Stored:
    """An entry of `uns`, a reference's or a query's, in the present format."""
    for version in range(int(entry["format_version"]) + 1, FORMAT_VERSION + 1):
        entry = {**STEPS[version](entry), "format_version": version}
    return entry
