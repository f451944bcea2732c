import collections
import sys

import jax
import pytest

from seesjax.solvers import room


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's maps")
def test_the_oldest_code_is_dropped_when_maps_run_short(monkeypatch):
    monkeypatch.setattr(room, "_recent", collections.OrderedDict())
    functions = [jax.jit(lambda x, k=k: x + k) for k in range(3)]
    assert [room.with_room(functions[k])(1) for k in (0, 1, 0)] == [1, 2, 1]
    monkeypatch.setattr(room, "_SHARE", 0)
    assert room.with_room(functions[2])(1) == 3
    assert [each._cache_size() for each in functions] == [1, 0, 1]
    assert room.with_room(functions[1])(1) == 2
