"""The model's parameters, said once for `tl.integrate`, the estimators and the command line.

Only the standard library is imported, so that `daif-sc --help` stays instant.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

Prior = Literal["auto", "isotropic", "tied", "full", "npmle"]
Dependence = Literal["cka", "cka_paper", "dcor", "knn", "infonce"]
FusionRule = Literal["auto", "gap", "early", "late"]
Noise = Literal["feature", "global"]
Assay = Literal["rna", "atac", "adt"]

BY_MODALITY = ("layer", "normalize", "mask_var", "rank", "low_dim", "noise")


@dataclass(kw_only=True, eq=False, repr=False)
class Parameters:
    """As the user gave them, unchecked. `tl.integrate` documents each, and `plan.make_plan` checks it."""

    modalities: Sequence[str] | None = None
    layer: str | Mapping[str, str | None] | None = None
    normalize: str | Mapping[str, str | None] | None = "auto"
    mask_var: str | Mapping[str, str | None] | None = "auto"
    rank: int | str | Mapping[str, int | str] = "auto"
    low_dim: bool | str | Mapping[str, bool | str] = "auto"
    noise: str | Mapping[str, str] = "feature"
    batch_key: str | Sequence[str] | None = None
    covariates: str | Sequence[str] | None = None
    fusion: str | int | Sequence[Sequence[str]] = "auto"
    dependence: str | Callable[..., float] = "cka"
    weights: Mapping[str, float] | None = None
    pairs: Any = None
    prior: Prior = "auto"
    n_iter: int = 10
    repair: bool = True
    rng: Any = 0

    @classmethod
    def of(cls, given: Mapping[str, Any], function: str) -> Self:
        """From the keywords of a call, of which an unknown one is refused as Python would refuse it."""
        if unknown := [name for name in given if name not in DEFAULTS]:
            raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")
        return cls(**given)


DEFAULTS: dict[str, Any] = {field.name: field.default for field in fields(Parameters)}


def lists_parameters(function: F) -> F:
    """Show a function's `**parameters` one by one, in its help, in completions and in the manual."""
    signature, shared = inspect.signature(function), inspect.signature(Parameters).parameters.values()
    data, *keywords, _ = signature.parameters.values()
    function.__signature__ = signature.replace(parameters=[data, *shared, *keywords])  # type: ignore[attr-defined]
    return function
