import collections
import sys

import jax
import pytest

from seesjax._jax import memory_maps


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's maps")
def test_the_oldest_code_is_dropped_when_maps_run_short(monkeypatch):
    monkeypatch.setattr(memory_maps, "_recent", collections.OrderedDict())
    functions = [jax.jit(lambda x, k=k: x + k) for k in range(3)]
    assert [memory_maps.within_map_limit(functions[k])(1) for k in (0, 1, 0)] == [1, 2, 1]
    monkeypatch.setattr(memory_maps, "_SHARE", 0)
    assert memory_maps.within_map_limit(functions[2])(1) == 3
    assert [each._cache_size() for each in functions] == [1, 0, 1]
    assert memory_maps.within_map_limit(functions[1])(1) == 2
