"""The compiled study: a replication is a draw and every estimator, and a call runs many."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec

from seesjax._jax.compiling import compiled
from seesjax._jax.footprint import Footprint
from seesjax.fitting.drivers import Task
from seesjax.fitting.policy import Answer, Verdict, escalate
from seesjax.fitting.pure import run
from seesjax.kinds.drawing import Truth
from seesjax.model.base import Data, Model
from seesjax.model.options import Options
from seesjax.model.solution import Solution
from seesjax.model.weights import Sampling
from seesjax.status import Status
from seesjax.studies.population import draw_replication
from seesjax.studies.records import Records

BATCHES_PER_CALL = 64
"""The most batches that one call runs on each device."""

_FOR_ESCALATION = {"gap", "exact_loglik"}


class Experiment(eqx.Module):
    """All that a replication of one design depends on, besides its number."""

    model: Model
    estimators: tuple[Any, ...]
    options: Options
    truth: Truth
    stream: Any
    n: int = eqx.field(static=True)


class Hardware(eqx.Module):
    """Where batches run. `memory` is that of one accelerator in bytes, or None on CPU."""

    mesh: Mesh | None = eqx.field(static=True)
    memory: int | None = eqx.field(static=True)
    max_width: int | None = eqx.field(static=True)


class Batches(eqx.Module):
    """The outcome of a call: arrays by batch and lane, padded past the last replication."""

    arrays: dict[str, Array]
    lanes: int = eqx.field(static=True)
    """The replications that run side by side, over all devices."""
    footprint: Footprint = eqx.field(static=True)


def replicate(experiment: Experiment, number: Array) -> dict[str, Array]:
    """Draw one sample, and make each estimator's first attempt. XLA drops what is not kept here."""
    model, drawn = experiment.model, _draw(experiment, number)
    attempts = [next(each._remedies(model, drawn.data)).attempt for each in experiment.estimators]
    rows = [_kept(run(model, drawn.data, each, experiment.options)) for each in attempts]
    numbers = {name: jnp.array([row[name] for row in rows]) for name in rows[0]}
    status = jnp.where(drawn.ok, numbers.pop("status"), int(Status.BAD_DRAW)).astype(jnp.int8)
    return {"status": status} | {k: jnp.where(drawn.ok, x, jnp.nan) for k, x in numbers.items()}


def with_remedies(experiment: Experiment, numbers: range, first: Records) -> Records:
    """The records of these replications, with those that need it escalated as in `fit`."""
    records = {name: np.array(x) for name, x in first.items() if name not in _FOR_ESCALATION}
    records["attempt"] = np.zeros_like(records["status"])
    verdicts = Verdict(*(first[name] for name in Verdict._fields))
    for row, column in np.argwhere(~verdicts.stands):
        data = jax.device_get(_drawn_data(experiment, np.uint32(numbers[row])))
        sampling = Sampling(np.ones(len(jax.tree.leaves(data)[0])))
        estimator = experiment.estimators[column]
        task = Task(experiment.model, data, estimator, experiment.options, sampling)
        answer = escalate(task, Answer(None, Verdict(*(x[row, column] for x in verdicts))))
        found = {} if answer.solution is None else _kept(answer.solution)
        found |= {"status": answer.verdict.final_status, "attempt": answer.number}
        for name in found.keys() - _FOR_ESCALATION:
            records[name][row, column] = found[name]
    return records


def _draw(experiment: Experiment, number: Array) -> Any:
    model, truth, stream = experiment.model, experiment.truth, experiment.stream
    return draw_replication(model, truth, stream, number, experiment.n)


@compiled
def _drawn_data(experiment: Experiment, number: Array) -> Data:
    return _draw(experiment, number).data


def _kept(solution: Solution) -> dict[str, Any]:
    omega = np.nan if solution.omega is None else solution.omega
    kept = {"std_errors": solution.std_errors, "loglik": solution.loglik, "omega": omega}
    return kept | Verdict.of(solution)._asdict()


def run_batches(experiment: Experiment, span: Array, hardware: Hardware) -> Batches:
    """Run replications from `span[0]` up to `span[1]`, or as many as one call holds.

    The span is data, so one compiled program serves every chunk.
    """
    arrays, static = eqx.partition(experiment, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def from_leaves(number: Array, *leaves: Array) -> dict[str, Array]:
        return replicate(eqx.combine(jax.tree.unflatten(structure, leaves), static), number)

    # Traced once: the same program is first measured, then batched.
    program, shapes = jax.make_jaxpr(from_leaves, return_shape=True)(jnp.uint32(0), *leaves)
    footprint = Footprint.of(program.jaxpr)
    width = footprint.width(hardware.memory)
    width = min(width, hardware.max_width or width)
    lanes = width * (1 if hardware.mesh is None else hardware.mesh.size)

    def on_device(span: Array, leaves: list[Array]) -> list[Array]:
        def one(number: Array) -> list[Array]:
            return jaxpr_as_fun(program)(number, *leaves)

        device = 0 if hardware.mesh is None else jax.lax.axis_index(hardware.mesh.axis_names[0])
        first, stop = span[0] + device * width, span[1]

        def fill(batch: Array, buffers: list[Array]) -> list[Array]:
            # Spare lanes repeat the last replication, so they wait for nothing new.
            numbers = jnp.minimum(first + batch * lanes + jnp.arange(width), stop - 1)
            numbers = numbers.astype(jnp.uint32)
            # Under vmap a `cond` runs both branches, so a single lane goes without.
            rows = [row[None] for row in one(numbers[0])] if width == 1 else jax.vmap(one)(numbers)
            return [buffer.at[batch].set(row) for buffer, row in zip(buffers, rows, strict=True)]

        buffers = [
            jnp.zeros((BATCHES_PER_CALL, width, *shape.shape), shape.dtype)
            for shape in jax.tree.leaves(shapes)
        ]
        batches = jnp.minimum(-((first - stop) // lanes), BATCHES_PER_CALL)
        return jax.lax.fori_loop(0, batches, fill, buffers)

    if hardware.mesh is None:
        buffers = on_device(span, leaves)
    else:
        buffers = jax.shard_map(
            on_device,
            mesh=hardware.mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(None, *hardware.mesh.axis_names),
            check_vma=False,
        )(span, leaves)
    return Batches(jax.tree.unflatten(jax.tree.structure(shapes), buffers), lanes, footprint)
