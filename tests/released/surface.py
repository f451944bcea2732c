"""What a program can rely on. `python -m tests.released.surface FILE` records it for a release."""

import inspect
import json
import sys

import numpy as np

import seesjax as sj
from tests import families
from tests.cases import sample

SAMPLES = "monopoly", "entry", "bus", "stores", "miles"
FAMILIES = "hidden_types", "demand", "auction", "careers"
# The engine calls these. They have never been in the manual.
ENGINES = ("optimise",)


def arguments(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        ("*" if each.kind == each.KEYWORD_ONLY else "")
        + each.name
        + ("" if each.default is each.empty else "=")
        for each in found
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]


def names():
    """Each public name and member, with its arguments."""
    found = {}
    for module in sj, sj.models, sj.sieves, sj.datasets, sj.extend:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value)
            if inspect.isclass(value) and not issubclass(value, Exception | int):
                members = (x for x in dir(value) if not x.startswith("_") and x not in ENGINES)
                found |= {f"{path}.{m}": arguments(getattr(value, m, None)) for m in members}
    return {path: " ".join(each) for path, each in found.items()}


def draws(name):
    """A weighted sum of each column, which any other draw would change."""
    data = sample(name)[1] if name in SAMPLES else sj.simulate(**getattr(families, name)())
    data = data.select_dtypes("number").fillna(0)
    return (np.cos(np.arange(len(data))) @ data).to_dict()


if __name__ == "__main__":
    with open(sys.argv[1], "w") as file:
        drawn = {name: draws(name) for name in SAMPLES + FAMILIES}
        json.dump({"names": names(), "draws": drawn}, file, indent=0)
