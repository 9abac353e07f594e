"""The arguments of `integrate`, checked before any data is read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, get_args

from mudata import MuData

from ..core.data.modality import Options
from ..core.fusion.clustering import Rule
from ..core.fusion.dependence import MEASURES, Measure, by_repetition
from ..core.refusals import check_prior_size
from ..core.settings import Settings
from ..core.spectral.estimate import MAX_RANK
from ..io.container import choose_modalities, has_matrix, per_modality
from ..runtime.arguments import as_seed, flag, one_of, whole_number
from ..runtime.errors import InputError, InputTypeError, spell
from ..runtime.log import logger
from ..storage.reference import Pairs
from .pairing import read_pairs
from .parameters import BY_MODALITY, DEFAULTS, Assay, Dependence, FusionRule, Noise, Parameters, Prior
from .terms import column_names


@dataclass(frozen=True)
class Reading:
    """Where a modality's values are, and how they are to be prepared."""

    layer: str | None
    normalize: str | None
    mask_var: str | None
    may_be_tag: bool


@dataclass(frozen=True)
class Plan:
    """All choices for one fit, and the same as arguments of `integrate` in a form that JSON holds."""

    readings: dict[str, Reading]
    batch_keys: list[str]
    covariates: list[str]
    settings: Settings
    arguments: dict[str, Any]
    pairs: tuple[Pairs, ...]


def _rank(name: str, rank: Any) -> int | None:
    if isinstance(rank, str) and rank == "auto":
        return None
    if whole_number("rank", rank, 1) > MAX_RANK:
        raise InputError(
            f"Modality {name!r}: rank {rank} is above the limit of {MAX_RANK}. Use less, or 'auto'.", "rank"
        )
    return int(rank)


def _fusion(fusion: Any, chosen: list[str]) -> Rule:
    if isinstance(fusion, Integral):
        if whole_number("fusion", fusion, 1) > len(chosen):
            raise InputError(
                f"{spell('fusion')} asks for {fusion} clusters of only {len(chosen)} modalities.", "fusion"
            )
        return int(fusion)
    if isinstance(fusion, str) or not isinstance(fusion, Iterable):
        return one_of("fusion", fusion, get_args(FusionRule), ", a number of clusters, or lists of names")
    groups = [list(group) if isinstance(group, Iterable) and not isinstance(group, str) else None for group in fusion]
    if None in groups or sorted(str(name) for group in groups for name in group or ()) != sorted(chosen):
        raise InputError(
            f"{spell('fusion')} must be lists that name each of {chosen} exactly once; got {fusion!r}.", "fusion"
        )
    return [[str(name) for name in group] for group in groups if group]


def _weights(weights: Any, chosen: list[str]) -> dict[str, float]:
    name = spell("weights")
    if not isinstance(weights, Mapping):
        raise InputTypeError(f"{name} must be a dict by modality, such as {{'rna': 0.7}}; got {weights!r}.", "weights")
    if unknown := [key for key in weights if key not in chosen]:
        raise InputError(f"{name} names {unknown}, but the modalities in use are {chosen}.", "weights")
    for key, value in weights.items():
        if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) < float("inf"):
            raise InputError(f"{name} must be finite numbers of at least 0; got {value!r} for {key!r}.", "weights")
    total, others = sum(map(float, weights.values())), [key for key in chosen if key not in weights]
    if others and total > 1 + 1e-9:
        raise InputError(
            f"{name} are shares, and a sum of {total:g} leaves less than nothing to {others}. Give a sum of at most 1, "
            "or a weight for every modality.",
            "weights",
        )
    if not others and not total:
        raise InputError(f"{name} must not all be 0.", "weights")
    return {key: float(value) / (1 if others else total) for key, value in weights.items()}


def _modalities(mdata: MuData, given: Any) -> list[str]:
    chosen = choose_modalities(mdata, given)
    usable = [name for name in chosen if has_matrix(mdata.mod[name])]
    if given is not None or not usable:
        return chosen
    for name in chosen:
        if name not in usable:
            logger.info(f"{name}: has no matrix; skipped")
    return usable


def _reading(name: str, given: dict[str, Any], may_be_tag: bool) -> Reading:
    for argument in "layer", "mask_var":
        if not isinstance(given[argument], str | None):
            kind = type(given[argument]).__name__
            raise InputTypeError(f"{spell(argument)} must be a name or None; got {kind} for {name!r}.", argument)
    return Reading(
        given["layer"],
        one_of("normalize", given["normalize"], ("auto", *get_args(Assay), None)),
        given["mask_var"],
        may_be_tag,
    )


def _options(name: str, given: dict[str, Any]) -> Options:
    low_dim = one_of("low_dim", given["low_dim"], ("auto", True, False))
    noise = one_of("noise", given["noise"], get_args(Noise))
    return Options(_rank(name, given["rank"]), None if isinstance(low_dim, str) else bool(low_dim), noise)


def _measure(dependence: Any) -> tuple[Measure, str]:
    """The measure, and its name."""
    if callable(dependence):
        return by_repetition(dependence), getattr(dependence, "__name__", "function")
    return MEASURES[one_of("dependence", dependence, get_args(Dependence), ", or a function of two arrays")], dependence


def make_plan(mdata: MuData, given: Parameters) -> Plan:
    chosen = _modalities(mdata, given.modalities)
    spread = {key: per_modality(getattr(given, key), key, mdata, chosen, DEFAULTS[key]) for key in BY_MODALITY}
    by_name = {name: {key: values[name] for key, values in spread.items()} for name in chosen}
    readings = {name: _reading(name, by_name[name], given.modalities is None and len(chosen) > 1) for name in chosen}
    options = {name: _options(name, by_name[name]) for name in chosen}
    prior, (measure, dependence) = one_of("prior", given.prior, get_args(Prior)), _measure(given.dependence)
    for name in chosen:
        check_prior_size(prior, {name: options[name].rank or 0})
    n_iter = whole_number("n_iter", given.n_iter, 0)
    fusion, weights = _fusion(given.fusion, chosen), {} if given.weights is None else _weights(given.weights, chosen)
    settings = Settings(
        options, fusion, measure, prior, n_iter, as_seed(given.rng), flag("repair", given.repair), weights
    )
    batch_keys, covariates = column_names("batch_key", given.batch_key), column_names("covariates", given.covariates)
    pairs = () if given.pairs is None else read_pairs(mdata, given.pairs, chosen)
    checked = {
        **spread,
        "modalities": chosen,
        "rank": {name: option.rank or "auto" for name, option in options.items()},
        "low_dim": {name: "auto" if option.low_dim is None else option.low_dim for name, option in options.items()},
        "batch_key": given.batch_key if isinstance(given.batch_key, str) else batch_keys or None,
        "covariates": covariates or None,
        "fusion": settings.fusion,
        "dependence": dependence,
        "weights": weights or None,
        "pairs": sum(len(pair.places) for pair in pairs) or None,
        "n_iter": n_iter,
        "repair": settings.repair,
        "rng": settings.seed,
    }
    arguments = {key: getattr(given, key) for key in DEFAULTS} | checked
    return Plan(readings, batch_keys, covariates, settings, arguments, pairs)
