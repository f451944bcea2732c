"""How a study's settings are described. What code computes is tested in `tests/identity`."""

import itertools
import json

import equinox as eqx
import jax
import numpy as np

import seesjax as sj
from seesjax.studies import fingerprint
from seesjax.studies.fingerprint import describe, differences
from tests.montecarlo.markets import Spillover


def test_a_changed_field_is_named():
    (line,) = differences(describe(Spillover()), describe(Spillover(poison=3.0)))
    assert line == "poison: -1.0 in the store, 3.0 here"


def test_distinct_values_are_told_apart_without_addresses():
    values = [object(), 1, 2, "1"]
    values += [jax.random.key(0), jax.random.key(1), np.eye(2), np.eye(2).ravel()]
    values += [sj.MLE(), sj.SEES(), sj.SEES("joint"), sj.SEES(omega=10.0), sj.SEES(omega=20.0)]
    values += [sj.SEES(sieve=sj.sieves.BSpline(size)) for size in (6, 7)]
    values += [sj.models.Monopoly(), sj.models.Monopoly(x_max=2.0)]
    texts = [json.dumps(describe(value)) for value in values]
    assert len(set(texts)) == len(values)
    assert not any(" at 0x" in text for text in texts)


def test_a_default_estimator_matches_a_description_by_its_class_alone():
    assert not list(differences({"class": "seesjax.SEES"}, describe(sj.SEES())))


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


def test_an_upgrade_may_add_options(monkeypatch):
    class Method(eqx.Module):
        size: int
        steps: int
        cached: int

        def __init__(self, size, steps=5):
            self.size, self.steps, self.cached = size, steps, 1

    monkeypatch.setattr(fingerprint, "is_own_class", lambda kind: kind is Method)
    stored = {"class": "seesjax.Method", "size": 3}
    assert not list(differences(stored, describe(Method(3))))
    assert list(differences(stored, describe(Method(3, 6)))) == [
        "steps: not set in the store, 6 here"
    ]
