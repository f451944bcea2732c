"""What a mixture makes of a panel's periods, and of its types' labels."""

import numpy as np
import pandas as pd
from scipy import optimize, special

import seesjax as sj
from tests.results.test_counts import Logit

PEOPLE, PERIODS = 300, 8


def panel(a=(-1, 1), b=(1, 1)):
    random = np.random.default_rng(5)
    s, x = random.normal(size=(2, PEOPLE, PERIODS))
    kind = 1 * (random.logistic(size=(PEOPLE, 1)) < 1.5 * s[:, :1])
    y = random.logistic(size=x.shape) < np.take(a, kind) + np.take(b, kind) * x
    person, period = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame(
        {"id": person, "period": period + 7, "s": s.ravel(), "x": x.ravel(), "y": y.ravel()}
    )


def test_shares_read_the_first_period_even_as_text_and_when_its_row_is_dropped():
    rows = panel()
    first = rows.s[rows.period == 7].to_numpy()
    rows["x"] = rows.x.mask((rows.period == 7) & (rows.id % 2 == 0))
    kept = rows.dropna()

    def loss(t):
        own = (
            np.bincount(kept.id, special.log_expit(np.where(kept.y, 1, -1) * (a + t[2] * kept.x)))
            for a in t[:2]
        )
        odds = t[3] + t[4] * first
        return -np.logaddexp(
            special.log_expit(-odds) + next(own), special.log_expit(odds) + next(own)
        ).sum()

    rows = rows.assign(s=rows.s.mask(rows.period == 9), period="wave" + rows.period.astype(str))
    result = sj.fit(
        sj.models.Mixture(Logit(), "a", "id", shares="s"), rows, sj.MLE(), missing="drop"
    )
    np.testing.assert_allclose(
        result.params, optimize.minimize(loss, [-1, 1, 1, 0, 1]).x, atol=1e-3
    )
    assert result.nobs == len(kept)


def test_types_keep_their_labels_in_a_bootstrap_and_repeats_are_named():
    rows, model = panel(a=(0, 0), b=(-1.5, 1.5)), sj.models.Mixture(Logit(), ["a", "b"], "id")
    result = sj.fit(model, rows, sj.MLE())
    np.testing.assert_allclose(result.bootstrap(48).std_errors, result.std_errors, rtol=0.45)
    assert "repeated" not in str(result.summary())
    twice = sj.fit(model, rows.assign(period=rows.period // 2), sj.MLE())
    assert "'id' and 'period' are repeated in row 2 and" in " ".join(twice.summary().notes)
