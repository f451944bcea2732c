import functools
import itertools
import json
import sys
import textwrap
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seesjax as sj
from seesjax.montecarlo.fingerprint import describe, differences

SOURCE = """
import jax.numpy as jnp
import numpy as np
from tests.montecarlo.markets import Spillover

SCALE = 2.0
GRID = np.arange(5.0)

def helper(x, power=2):
    return x**power if power in {1, 2, 3} else helper(x, 1)

def make(shift):
    return lambda x: x + shift

class Market(Spillover):
    link: object = None
    rate = 0.9

    def psi(self, p, theta, row):
        terms = [jnp.exp(SCALE * g) for g in GRID]
        return super().psi(p, theta, row) + helper(sum(terms)) * 0.25 * self.rate

model = Market(link=make(1.0))
"""


def described(source=SOURCE, file="a.py", module="__main__", **names):
    namespace = {"__name__": module, **names}
    exec(compile(source, file, "exec"), namespace)
    return json.loads(json.dumps(describe(namespace["model"])))


def test_place_comments_and_docstrings_do_not_count():
    moved = SOURCE.replace("row):\n", 'row):\n        """Words."""\n\n        # More words.\n')
    assert described("\n\n" + moved, "elsewhere/b.py", __name__.partition(".")[0]) == described()


def test_a_notebook_cell_equals_a_script():
    assert described(SOURCE.replace("import jax.numpy as jnp", ""), jnp=jnp) == described()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("SCALE = 2.0", "SCALE = 3.0", "psi.SCALE: 2.0 in the store, 3.0 here"),
        ("arange(5.0)", "arange(5.0) + 1e-12", "psi.GRID"),
        ("0.25", "0.26", "psi.(code)"),
        ("jnp.exp", "jnp.log", "psi.(code)"),
        ("x**power", "x*power", "psi.helper.(code)"),
        ("power=2", "power=3", "psi.helper.defaults"),
        ("make(1.0)", "make(2.0)", "link.shift"),
        ("rate = 0.9", "rate = 0.8", "rate"),
        ("link=make", "poison=3.0, link=make", "poison"),
        ("Market", "Bazaar", "class"),
    ],
)
def test_a_change_is_named(old, new, named):
    (line,) = differences(described(), described(SOURCE.replace(old, new)))
    assert named in line


def test_settings_in_a_users_module_count(monkeypatch):
    settings = types.ModuleType("settings")
    monkeypatch.setitem(sys.modules, "settings", settings)
    source = textwrap.dedent("""
        import settings
        def model(x):
            return settings.RATE * x
    """)
    settings.RATE = 1
    before = described(source)
    settings.UNUSED = 5
    assert described(source) == before
    settings.RATE = 2
    assert described(source) != before


@pytest.mark.parametrize("wrap", [jax.jit, jax.vmap, jax.custom_jvp, functools.partial])
def test_wrapped_functions_are_looked_into(wrap):
    assert describe(wrap(lambda x: x + 1)) == describe(wrap(lambda x: x + 1))
    assert describe(wrap(lambda x: x + 1)) != describe(wrap(lambda x: x + 2))


def test_distinct_values_are_told_apart_without_addresses():
    values = [jnp.exp, jnp.tanh, np.exp, np.tanh, jax.nn.sigmoid, jax.nn.relu, object(), 1, 2, "1"]
    values += [jax.random.key(0), jax.random.key(1), np.eye(2), np.eye(2).ravel(), range(3)]
    values += [sj.MLE(), sj.SEES(), sj.SEES("joint"), sj.SEES(omega=10.0), sj.SEES(omega=20.0)]
    values += [sj.SEES(sieve=sj.sieves.BSpline(size)) for size in (6, 7)]
    values += [sj.models.Monopoly(), sj.models.Monopoly(x_max=2.0)]
    texts = [json.dumps(describe(value)) for value in values]
    assert len(set(texts)) == len(values)
    assert not any(" at 0x" in text for text in texts)


def test_a_default_estimator_is_described_by_its_class_alone():
    assert describe(sj.SEES()) == {"class": "seesjax.SEES"}


def test_every_setting_of_the_built_in_classes_counts():
    game, players = sj.models.EntryGame, {"a": "x", "b": "z"}
    values = [sj.SEES(), sj.SEES(omega=10.0), sj.SEES(max_steps=7), sj.NPL(), sj.NPL(steps=2)]
    values += [sj.SEES(omega=sj.OmegaPath(level=level)) for level in (0.8, 0.9)]
    values += [sj.models.BusEngine(), sj.models.BusEngine(50), sj.models.BusEngine(discount=0.9)]
    values += [sj.models.BusEngine(increments=(0.39, 0.60, 0.01))]
    values += [game(players), game(players, "w"), game(players, shocks="probit")]
    values += [game(players | {"b": "x"}), game({"b": "x", "a": "z"})]
    for one, other in itertools.permutations(map(describe, values), 2):
        assert list(differences(one, other)), (one, other)


def test_an_upgrade_may_change_code_and_add_options():
    source = textwrap.dedent("""
        import equinox as eqx
        class Method(eqx.Module):
            size: int
            def __init__(self, size):
                self.size = size
            def run(self):
                return 1
        model = Method(3)
    """)
    upgraded = (
        source.replace("size: int", "size: int; steps: int; cached: int")
        .replace("self, size", "self, size, steps=5")
        .replace("self.size = size", "self.size, self.steps, self.cached = size, steps, 1")
        .replace("return 1", "return 2")
    )
    stored = described(source, module="seesjax")
    assert not list(differences(stored, described(upgraded, module="seesjax")))
    used = described(upgraded.replace("Method(3)", "Method(3, 6)"), module="seesjax")
    assert list(differences(stored, used)) == ["steps: not set in the store, 6 here"]
