"""What every public plot has in common: part of its docstring, and the argument that its errors blame."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..runtime.errors import blames

P = ParamSpec("P")
R = TypeVar("R")

_KEY = "key\n    The `key_added` of the integration."
_AX = "ax\n    The axes to draw into; a new figure by default."
_SHOW = """\
show
    Show the figure instead of returning the axes. None follows `scanpy.settings.autoshow`.
return_fig
    Return the figure, without showing it."""
_RETURNS = "Returns\n-------\nThe figure if `return_fig`, the axes{} if the plot is not shown, and otherwise None."
_PASSAGES = {
    "reference": "mdata\n    A MuData that went through :func:`~daif_sc.tl.integrate`.",
    "key": _KEY,
    "show": _SHOW,
    "ax_show": f"{_AX}\n{_SHOW}",
    "key_ax_show": f"{_KEY}\n{_AX}\n{_SHOW}",
    "returns": _RETURNS.format(""),
    "returns_panels": _RETURNS.format(" (a list for several panels)"),
}


def public_plot(function: Callable[P, R]) -> Callable[P, R]:
    """Fill the docstring's placeholders, such as `{key}`, and blame input errors on the first argument by default."""
    function.__doc__ = (inspect.getdoc(function) or "").format_map(_PASSAGES)
    return blames(next(iter(inspect.signature(function).parameters)))(function)
