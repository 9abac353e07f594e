"""The public names, arguments, flags and slots of the installed package. Run as a script, it prints them as JSON."""

import contextlib
import inspect
import io
import json
import re

from simulate import gaussian, part

import daif_sc as daif
from daif_sc.cli import main


def signature(function):
    """Positional arguments with their place, keywords with a star, and both with their defaults."""
    return [
        f"{'*' if own.kind >= own.KEYWORD_ONLY else place} {own.replace(annotation=own.empty)}"
        for place, own in enumerate(inspect.signature(function).parameters.values())
    ]


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main([command, "--help"])
    return sorted(set(re.findall(r"(?m)(?:^  |, )(--?[a-z][\w-]*)", text.getvalue())))


def slots(mdata):
    holders = {"": mdata, "a:": mdata["a"]}
    found = [
        f"{name}{slot}/{key}"
        for name, own in holders.items()
        for slot in ("obsm", "varm")
        for key in getattr(own, slot)
    ]
    found += [f"obs/{column}" for column in mdata.obs.columns]
    for key, value in mdata.uns["daif"].items():
        found += [
            f"uns/{key}",
            *(f"uns/{key}/{inner}" for inner in (value if isinstance(value, dict) and key != "model" else ())),
        ]
    return sorted(found)


def surface():
    found = {}
    for name in daif.__all__:
        own = getattr(daif, name)
        if inspect.ismodule(own):
            found |= {f"{name}.{function}": signature(getattr(own, function)) for function in own.__all__}
        elif inspect.isfunction(own):
            found[name] = signature(own)
        elif hasattr(own, "fit"):
            methods = [key for key in dir(own) if re.match("fit|predict|score|transform", key)]
            found |= {name: signature(own)} | {f"{name}.{key}": signature(getattr(own, key)) for key in methods}
    found |= {f"daif-sc {command}": flags(command) for command in ("integrate", "predict", "model", "compare", "demo")}
    reference = daif.tl.integrate(gaussian(80), copy=True)
    query = part(reference)
    for target in "y", "type":
        daif.tl.fit_predictor(reference, target, name=target)
        daif.tl.predict(query, reference, name=target)
    return found | {"slots of a reference": slots(reference), "slots of a query": slots(query)}


if __name__ == "__main__":
    print("{", ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(surface().items())), "}", sep="\n")
