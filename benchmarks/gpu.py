"""The same studies on this machine's GPUs and on its CPU: their speed, and whether they agree.

    pip install ".[gpu]"
    python -m benchmarks.gpu

It needs no data. The exit code is 1 if there is no GPU, or if the two disagree.
"""

import argparse
import concurrent.futures
import multiprocessing
import os
import sys
import time

# In standard errors. Devices round differently, so their solvers stop at slightly other points.
MOST_GAP = 1e-3
REPLICATIONS = {
    "monopoly": 20_000,
    "entry": 512,
    "bus": 512,
    "hidden_types": 128,
    "large_game": 4,
    "demand": 128,
    "auction": 64,
}


def devices():
    import jax

    found = jax.local_devices()
    return found[0].platform, f"JAX {jax.__version__}, {len(found)} × {found[0].device_kind}"


def measure(name, replications):
    """The seconds of a first run, which compiles, and of a second; and the estimates."""
    import seesjax as sj
    from tests import families

    design, seconds = getattr(families, name)(), []
    for _ in range(2):
        began = time.perf_counter()
        study = sj.monte_carlo(**design, estimators=sj.SEES(), replications=replications)
        seconds.append(time.perf_counter() - began)
    return seconds, study.estimates


def use_cpu():
    os.environ["JAX_PLATFORMS"] = "cpu"


def in_fresh_process(function, *arguments, on_cpu=False):
    """JAX chooses its devices once in a process."""
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, use_cpu if on_cpu else None) as process:
        return process.submit(function, *arguments).result()


def compare(name, replications):
    """Print one study's row, and say whether the devices agree."""
    gpu_seconds, gpu = in_fresh_process(measure, name, replications)
    cpu_seconds, cpu = in_fresh_process(measure, name, replications, on_cpu=True)
    both = gpu["converged"] & cpu["converged"]
    gap = ((gpu["estimate"] - cpu["estimate"]).abs() / cpu["std_error"])[both].max()
    differing = gpu.loc[gpu["status"] != cpu["status"], "replication"].nunique()
    times = "".join(f"{seconds:>11.1f}" for seconds in (*gpu_seconds, *cpu_seconds))
    speedup = cpu_seconds[1] / gpu_seconds[1]
    print(
        f"{name:<13}{replications:>9,}{times}{speedup:>9.1f}{gap:>9.0e}{differing:>14}", flush=True
    )
    return gap <= MOST_GAP and not differing


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, help="of every study, in place of its own")
    parser.add_argument("--allow-cpu", action="store_true", help="try the script without a GPU")
    arguments = parser.parse_args()

    platform, description = in_fresh_process(devices)
    print(f"{description}; {os.cpu_count()} CPU cores")
    if platform == "cpu":
        if not arguments.allow_cpu:
            return 'JAX finds no GPU. Check the driver, and install with: pip install ".[gpu]"'
        print("There is no GPU, so the columns headed GPU are the CPU's too.")
    print("Times are in seconds. The gap is the largest between estimates, in standard errors.\n")
    print(
        "study     replications  GPU first  GPU again  CPU first  CPU again  speedup      gap"
        "  other status"
    )
    agreed = [compare(name, arguments.replications or own) for name, own in REPLICATIONS.items()]
    return 0 if all(agreed) else "The GPU and the CPU disagree."


if __name__ == "__main__":
    sys.exit(main())
