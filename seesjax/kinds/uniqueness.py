"""Tell, on the host, whether an equilibrium is one of a continuum, as without a normalisation."""

from typing import Any, NamedTuple

import numpy as np

from seesjax.kinds.problem import scattered_signs
from seesjax.kinds.scored import Point
from seesjax.kinds.solvable import MOST_DENSE, Products, Solvable
from seesjax.numerics.roots import find_many_roots

# The least that the Jacobian stretches any direction, as a share of the usual.
_SINGULAR = 1e-9


class _Shortest(NamedTuple):
    """The least-squares solution of least length. Scaling frees it of the units."""

    jacobian: Any

    def scaled(self) -> tuple[Any, Any, Any]:
        matrix = np.nan_to_num(self.jacobian, posinf=0, neginf=0)
        rows = _or_one(np.abs(matrix).max(axis=2, keepdims=True))
        columns = _or_one(np.abs(matrix / rows).max(axis=1, keepdims=True))
        return matrix / rows / columns, rows, columns.mT

    def solve(self, rhs: Any, transpose: bool = False) -> Any:
        matrix, rows, columns = self.scaled()
        return np.linalg.pinv(matrix, _SINGULAR) @ (rhs / rows) / columns


def is_one_of_many(system: Solvable, point: Point, solved: bool) -> bool:
    """Whether p can move and still solve the equations. Unless `solved`, a root is sought anew."""
    theta, (blocks, size) = point.theta, point.beta.shape
    if system.search and (solved or size > MOST_DENSE):
        return solved and _has_null_direction(system, point)
    if solved and blocks > 1:
        return False

    def linearise(p: Any) -> tuple[Any, _Shortest]:
        value, jacobian = system.changes(Point(p, theta), Point(np.eye(size)[None], None))
        return value, _Shortest(jacobian)

    start = point.beta if solved else system.guess(theta)
    roots = find_many_roots(linearise, start, None)
    matrix, rows, _ = roots.factor.scaled()
    value = system.changes(Point(roots.point, theta))[0] / rows[..., 0]
    is_root = np.abs(value).max(axis=1) <= _SINGULAR**0.75 * (1 + np.abs(roots.point).max(axis=1))
    stretches = np.linalg.svd(matrix, compute_uv=False)
    return bool(np.mean(is_root & (stretches[:, -1] <= _SINGULAR * stretches[:, 0])) > 0.5)


def _has_null_direction(system: Solvable, point: Point) -> bool:
    """Solving J·x = J·z gives z back, but for any part of it that J does not see."""
    assert system.search is not None

    def product(direction: Any) -> Any:
        return system.changes(point, Point(direction, None))[1]

    probe = scattered_signs(point.beta.shape)[..., None] + 0.5
    image, search = product(probe), system.search._replace(tolerance=1e-12, budget=300.0)
    unseen = probe - Products(system, point, search).solve(image)
    norm = np.linalg.norm
    return bool(norm(product(unseen)) * norm(probe) < _SINGULAR * norm(image) * norm(unseen))


def _or_one(sizes: Any) -> Any:
    return np.where(sizes > 0, sizes, 1.0)
