import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import lambertw

import seesjax as sj
from seesjax.kinds.registry import equilibrium


def test_the_equilibrium_has_the_derivatives_of_lambert_w_in_every_mode():
    x = np.array([0.1, 1.0, 40.0])

    def price(theta):
        return equilibrium(sj.models.Monopoly(), theta[None], {"x": x})[0]

    modes = jax.jacfwd, jax.jacrev
    functions = [price, *(mode(price) for mode in modes)]
    functions += [outer(inner(price)) for outer in modes for inner in modes]
    found = jax.jit(lambda theta: [function(theta) for function in functions])(jnp.array(1.0))
    w = lambertw(x).real
    expected = [w, *[w / (1 + w)] * 2, *[-(w**2) * (2 + w) / (1 + w) ** 3] * 4]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_jaxopt_is_silent_and_a_user_can_still_import_it():
    script = """
import warnings, seesjax
from seesjax.numerics.implicit import _root_jvp
assert _root_jvp().__module__.startswith("jaxopt")
warnings.simplefilter("ignore")
import jaxopt
assert jaxopt.LBFGS and jaxopt.implicit_diff.root_jvp
"""
    done = subprocess.run([sys.executable, "-Wall", "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "jaxopt" not in done.stderr.lower(), done.stderr
