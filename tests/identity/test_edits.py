"""An edit that changes what a model computes is always seen, and any other costs nothing.

The model is y = k·b·x + noise. Each edit changes k from 1 to 2, or leaves it.
"""

import contextlib
import shutil
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seesjax as sj
from seesjax._jax.compiling import compiled

NOTEBOOK = """
import functools
import equinox as eqx, jax, jax.numpy as jnp, numpy as np, scipy.sparse, scipy.stats
import seesjax as sj
import project.config

ONE, SETTINGS, ARRAY = 1.0, {"one": 1.0, "title": "a"}, np.ones(2)
NORMAL, SPARSE = scipy.stats.norm(1.0), scipy.sparse.eye(2).tocsr()
JITTED, LOOPED, AXIS = 1.0, 1.0, 0

def helper(x):
    return x

@jax.jit
def jitted(x):
    return JITTED * x

def step(x, _):
    return LOOPED * x, None

@jax.custom_jvp
def ruled(x):
    return x

ruled.defjvp(lambda x, t: (ruled(*x), t[0]))

class Line(sj.SeparableModel):
    link: object = lambda x: x
    notes: dict = eqx.field(default_factory=lambda: {"one": 1.0, "title": "a"})
    parameters, covariates, outcomes = (sj.Parameter("b"),), ("x",), ("y",)
    one = 1.0

    @functools.cached_property
    def cached(self):
        return 1.0

    def method(self):
        return 1.0

    def psi(self, p, theta, row):
        from project.inner import RATE
        k = ONE * SETTINGS["one"] * self.one * self.cached * self.method() * self.notes["one"]
        k *= project.config.RATE * RATE * NORMAL.mean() * SPARSE[0, 0] * jnp.asarray(ARRAY)[0]
        k *= jnp.clip(2.0, max=1.0)
        k *= jax.vmap(jnp.sum, in_axes=0)(jnp.array([[1.0, 0.0], [1.0, 0.0]]))[0]
        mean = jax.lax.scan(step, jitted(helper(k * row["x"])), length=1)[0]
        return self.link(ruled(theta["b"] * mean))

    def loglik(self, p, theta, row):
        return -((row["y"] - p) ** 2) / 2

    def draw_covariates(self, key, n):
        return {"x": jax.random.uniform(key, (n,))}

    def draw_outcomes(self, key, p, theta, data):
        return {"y": p + jax.random.normal(key, p.shape)}

model = Line()
"""

# A statement to run in the notebook, or a replacement in its text, which is then run again.
REAL = {
    "global": "ONE = 2.0",
    "key of a dict": "SETTINGS['one'] = 2.0",
    "array in place": "ARRAY[0] = 2",
    "helper": "def helper(x): return 2 * x",
    "class attribute": "Line.one = 2.0",
    "method": "Line.method = lambda self: 2.0",
    "attribute of a package": "project.config.RATE = 2.0",
    "import in a method": "import project.inner; project.inner.RATE = 2.0",
    "frozen distribution": "NORMAL = scipy.stats.norm(2.0)",
    "sparse matrix": "SPARSE.data[0] = 2",
    "global in a jitted helper": "JITTED = 2.0",
    "global in a loop's body": "LOOPED = 2.0",
    "function in a field": "model = Line(link=lambda x: 2 * x)",
    "dict in a field": "model.notes['one'] = 2.0",
    "keyword": ("max=1.0", "min=1.0"),
    "cached property": ("cached(self):\n        return 1", "cached(self):\n        return 2"),
    "in_axes": ("in_axes=0", "in_axes=1"),
}
RULE = "ruled.defjvp(lambda x, t: (ruled(*x), 2 * t[0]))"
INNOCENT = {
    "cell run again": ("", ""),
    "renamed variable": (" mean", " average"),
    "renamed class": ("Line", "Ray"),
    "comment": ("        k = ONE", "        # A comment.\n        k = ONE"),
    "swapped factors": ('k * row["x"]', 'row["x"] * k'),
    "unused work": ("        k = ONE", "        jnp.exp(p)\n        k = ONE"),
    "other key of a dict": "SETTINGS['title'] = 'b'",
    "other key of a field": "model.notes['title'] = 'b'",
    "other method": "Line.describe = lambda self: 'a line'",
}
X = np.linspace(-1, 1, 50)
DATA = {"x": X, "y": 2 * X + np.cos(9 * X)}


@contextlib.contextmanager
def opened():
    """A notebook that has been run, beside a package of the user's."""
    names = "project", "project.config", "project.inner"
    project, config, inner = modules = list(map(types.ModuleType, names))
    project.config, project.inner, config.RATE, inner.RATE = config, inner, 1.0, 1.0
    with pytest.MonkeyPatch.context() as patch:
        for module in modules:
            patch.setitem(sys.modules, module.__name__, module)
        notebook = {"__name__": "__main__"}
        exec(NOTEBOOK, notebook)
        yield notebook


@pytest.fixture
def notebook():
    with opened() as notebook:
        yield notebook


def edit(notebook, change):
    assert isinstance(change, str) or change[0] in NOTEBOOK
    exec(change if isinstance(change, str) else NOTEBOOK.replace(*change), notebook)


def fit(notebook):
    return sj.fit(notebook["model"], DATA, sj.MLE())


def study(notebook, store, replications=12):
    settings = {"n": 50, "estimators": sj.MLE(), "replications": replications, "store": store}
    return sj.monte_carlo(notebook["model"], {"b": 1.0}, **settings)


@pytest.fixture(scope="module")
def first_store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    with opened() as notebook:
        study(notebook, folder, replications=8)
    return folder


@pytest.fixture
def store(first_store, tmp_path):
    return shutil.copytree(first_store, tmp_path / "store")


@contextlib.contextmanager
def compilations():
    """Lowering comes before any cache, so it is counted."""
    found = []

    def note(event, *_, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("name", REAL)
def test_a_real_edit_changes_the_answer_and_is_refused_by_the_store(name, notebook, store):
    before = fit(notebook)
    assert before.params["b"] == pytest.approx(2.0)
    edit(notebook, REAL[name])
    assert fit(notebook).params["b"] == pytest.approx(1.0)
    with pytest.raises(ValueError, match="belongs to another study"):
        study(notebook, store)
    assert list(sj.load(store).designs.replications) == [8]


@pytest.mark.parametrize("name", INNOCENT)
def test_an_innocent_edit_compiles_nothing_and_resumes(name, notebook, store):
    before = fit(notebook)
    edit(notebook, INNOCENT[name])
    with compilations() as found:
        assert fit(notebook).params["b"] == before.params["b"]
        assert len(study(notebook, store).estimates) == 12
    assert not found
    # A result cannot know which of its model's fields its later methods will read.
    refusal = pytest.raises(sj.ModelError, match="a field")
    with refusal if name == "other key of a field" else contextlib.nullcontext():
        assert before.model is not None


@pytest.mark.filterwarnings("ignore::seesjax.ConvergenceWarning")
def test_a_new_derivative_rule_is_used(notebook, store):
    before = fit(notebook)
    edit(notebook, RULE)
    with compilations() as found:
        assert fit(notebook).std_errors["b"] == pytest.approx(before.std_errors["b"] / 2)
    assert found
    with pytest.raises(ValueError, match="computes something else"):
        study(notebook, store)


def test_other_algebra_for_the_same_model_resumes(notebook, store):
    edit(notebook, ("** 2) / 2", "** 2) * 0.5"))
    assert len(study(notebook, store).estimates) == 12


def test_a_new_folder_gets_the_new_models_results(notebook, store, tmp_path):
    old = study(notebook, store).estimates
    edit(notebook, REAL["global"])
    new = study(notebook, tmp_path / "new").estimates
    np.testing.assert_allclose(new.std_error, old.std_error / 2)


def test_simulation_follows_an_edit(notebook):
    before = sj.simulate(notebook["model"], {"b": 1.0}, 50)
    edit(notebook, REAL["global"])
    after = sj.simulate(notebook["model"], {"b": 1.0}, 50)
    np.testing.assert_allclose(after.y - before.y, before.x)


@pytest.mark.parametrize("name", ["global", "method", "dict in a field"])
def test_a_result_refuses_to_run_an_edited_model(name, notebook, store, tmp_path):
    result, finished = fit(notebook), study(notebook, store)
    edit(notebook, REAL[name])
    for later in result.bootstrap, result.predict, lambda: finished.sample(0):
        with pytest.raises(sj.ModelError, match="has changed since"):
            later()
    assert "2.0" in str(result.summary())
    result.save(tmp_path / "result.sees")


def test_a_result_works_again_once_the_edit_is_undone(notebook):
    result = fit(notebook)
    edit(notebook, "ONE = 2.0")
    fit(notebook)
    edit(notebook, "ONE = 1.0")
    assert result.bootstrap(16).draws["b"].mean() == pytest.approx(2.0, abs=0.2)


@compiled
def response(model, row):
    return model.psi(jnp.ones(2), sj.extend.Theta(jnp.ones(2), ("theta", "delta")), row)


def test_a_patched_built_in_model_is_not_taken_for_the_original(monkeypatch):
    model, row, scale = sj.models.Monopoly(), {"x": np.array(np.e)}, [2.0]
    assert response(model, row)[0] == pytest.approx(1)
    with monkeypatch.context() as patch:
        patch.setattr(sj.models.Monopoly, "psi", lambda self, p, theta, row: scale[0] * p)
        assert response(model, row)[0] == 2
        scale[0] = 3.0
        assert response(model, row)[0] == 3
    assert response(model, row)[0] == pytest.approx(1)


def test_a_patched_helper_of_a_built_in_model_is_seen(monkeypatch):
    game, row, scale = sj.models.EntryGame({"a": "", "b": ""}), {"design": np.zeros((2, 1))}, [2.0]
    assert response(game, row)[0] == pytest.approx(-jax.nn.sigmoid(1.0))
    monkeypatch.setattr(sj.models.static.entry, "probability", lambda p, _: scale[0] * p)
    assert response(game, row)[0] == -2
    scale[0] = 3.0
    assert response(game, row)[0] == -3


def test_a_function_given_as_an_argument_is_followed_too():
    apply, scale = compiled(lambda function, x: function(x)), [1.0]
    function = jax.jit(lambda x: scale[0] * x)
    assert apply(function, np.ones(())) == 1
    with compilations() as found:
        assert apply(lambda x: jax.jit(lambda x: 1.0 * x)(x), np.ones(())) == 1
    assert not found
    scale[0] = 2.0
    assert apply(function, np.ones(())) == 2


def test_a_callback_is_never_taken_for_an_earlier_one():
    @compiled
    def apply(function, x):
        return jax.pure_callback(function, x, x)

    assert [apply(lambda x, k=k: k * x, np.ones(())) for k in (1, 2)] == [1, 2]
