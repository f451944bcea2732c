"""With the cache on, a new process traces no built-in program, and runs no stale one."""

import os
import subprocess
import sys

import numpy as np

SCRIPT = """
import sys
import seesjax as sj
from seesjax._jax import compiling

traced, trace = [], compiling._trace
compiling._trace = lambda f, *args, **options: traced.append(f) or trace(f, *args, **options)
sj.enable_cache("cache")
model = sj.models.Monopoly()
if sys.argv[1] == "edited":
    loglik = type(model).loglik
    type(model).loglik = lambda *args: 4 * loglik(*args)
data = {"x": [0.2, 0.4, 0.6, 0.8], "y": [0.3, 0.2, 0.6, 0.4]}
result = sj.fit(model, data, sj.MLE())
print(len(traced), result.params["theta"], result.std_errors["theta"])
"""


def test_a_later_process_loads_the_program_unless_it_is_stale_or_damaged(tmp_path):
    def run(how="plain"):
        one_device = {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}
        command = [sys.executable, "-c", SCRIPT, how]
        output = subprocess.check_output(command, cwd=tmp_path, env=one_device)
        return np.array(output.split(), dtype=float)

    first, second, edited = run(), run(), run("edited")
    assert first[0] > 0 == second[0] and list(first[1:]) == list(second[1:])
    np.testing.assert_allclose(edited[1:], first[1:] / [1, 2], rtol=1e-6)
    for path in tmp_path.glob("cache/*.program"):
        path.write_bytes(path.read_bytes()[:-9])
    assert list(run()) == list(first)
