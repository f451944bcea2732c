"""The fused driver for many samples: one call runs the same attempts on a list of them."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from seesjax._jax.footprint import Footprint
from seesjax._jax.rewriting import as_function
from seesjax.estimators.base import Estimator
from seesjax.fitting.policy import Verdict
from seesjax.fitting.pure import run
from seesjax.model.base import Model
from seesjax.model.options import Options
from seesjax.status import Status
from seesjax.studies.experiment import Samples


class Job(NamedTuple):
    """What every lane of a call shares."""

    model: Model
    attempts: tuple[Estimator, ...]
    options: Options
    samples: Samples


class Hardware(eqx.Module):
    """Where batches run. `memory` is that of one accelerator in bytes, or None on CPU."""

    mesh: Mesh | None = eqx.field(static=True)
    memory: int | None = eqx.field(static=True)
    max_width: int | None = eqx.field(static=True)


class Batches(eqx.Module):
    """The outcome of a call: verdicts by batch, lane and attempt, padded past the last sample."""

    verdicts: Verdict
    lanes: int = eqx.field(static=True)
    """The samples that run side by side, over all devices."""


def replicate(job: Job, row: Array, start: Array | None) -> Verdict:
    """Make one sample, and each attempt on it. XLA drops all but the verdicts."""
    data, sampling, ok = job.samples.sample(job.model, row)
    options = job.options if start is None else dataclasses.replace(job.options, start=start)
    if options.draws is not None:
        options = dataclasses.replace(options, draws=job.samples.draws(options.draws, row))
    found = [Verdict.of(run(job.model, data, each, options, sampling)) for each in job.attempts]
    status, *numbers = (jnp.array(parts) for parts in zip(*found, strict=True))
    status = jnp.where(ok, status, int(Status.BAD_DRAW)).astype(jnp.int8)
    return Verdict(status, *(jnp.where(ok, x, jnp.nan) for x in numbers))


def run_batches(
    job: Job, rows: Array, starts: Array | None, count: Array, hardware: Hardware
) -> Batches:
    """Run the first `count` of the samples that the `rows` stand for, each from its start.

    The count is data, so one compiled program serves every call.
    """
    arrays, static = eqx.partition(job, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def from_leaves(lane: Any, leaves: list[Array]) -> Verdict:
        return replicate(eqx.combine(jax.tree.unflatten(structure, leaves), static), *lane)

    # Traced once: the same program is first measured, then batched.
    first = jax.tree.map(lambda x: x[0], (rows, starts))
    program, shapes = jax.make_jaxpr(from_leaves, return_shape=True)(first, leaves)
    devices = 1 if hardware.mesh is None else hardware.mesh.size
    width = Footprint.of(program.jaxpr).width(hardware.memory)
    width = max(min(width, hardware.max_width or width, len(rows) // devices), 1)
    lanes = width * devices

    def on_device(inputs: list[Array], count: Array, leaves: list[Array]) -> list[Array]:
        def one(place: Array) -> list[Array]:
            return as_function(program)(*(x[place] for x in inputs), *leaves)

        device = 0 if hardware.mesh is None else jax.lax.axis_index(hardware.mesh.axis_names[0])

        def fill(batch: Array, buffers: list[Array]) -> list[Array]:
            # Spare lanes repeat the last sample, so they wait for nothing new.
            places = jnp.minimum(device * width + batch * lanes + jnp.arange(width), count - 1)
            # Under vmap a `cond` runs both branches, so a single lane goes without.
            found = [x[None] for x in one(places[0])] if width == 1 else jax.vmap(one)(places)
            return [buffer.at[batch].set(x) for buffer, x in zip(buffers, found, strict=True)]

        buffers = [jnp.zeros((-(-len(rows) // lanes), width, *x.shape), x.dtype) for x in shapes]
        return jax.lax.fori_loop(0, -((device * width - count) // lanes), fill, buffers)

    everywhere: Any = on_device
    if hardware.mesh is not None:
        everywhere = jax.shard_map(
            on_device,
            mesh=hardware.mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(None, *hardware.mesh.axis_names),
            check_vma=False,
        )
    return Batches(Verdict(*everywhere(jax.tree.leaves((rows, starts)), count, leaves)), lanes)
