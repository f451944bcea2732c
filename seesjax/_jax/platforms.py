"""Choose the shape of a program by the device that it is for."""

import os

import jax


def tuned_for_cpu() -> bool:
    """Whether to work in small pieces, one after another, as suits a processor's cache.

    An accelerator does best with everything at once. SEESJAX_WIDE=1 asks for that on a CPU too.
    """
    return jax.default_backend() == "cpu" and os.environ.get("SEESJAX_WIDE", "0") == "0"


def plain() -> frozenset[str]:
    """The devices that are turned off, should some version of JAX break one.

    SEESJAX_PLAIN lists them with commas, from "lifting", "barriers" and "options".
    """
    return frozenset(os.environ.get("SEESJAX_PLAIN", "").split(","))
