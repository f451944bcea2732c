"""Bus engine replacement: Rust (1987), Econometrica 55(5)."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from seesjax.errors import DataError
from seesjax.io.readers.files import PathLike, find_file
from seesjax.io.readers.tables import read_table

# Each group's file, and how many numbers in it describe one bus.
_GROUPS = {
    1: ("g870", 36),
    2: ("rt50", 60),
    3: ("t8h203", 81),
    4: ("a530875", 128),
    5: ("a530874", 137),
    6: ("a452374", 137),
    7: ("a530872", 137),
    8: ("a452372", 137),
}
# Positions among a bus's numbers.
_ID = 0
_MONTHS = [1, 3, 6, 9]
_REPLACEMENT_ODOMETERS = [5, 8]
_FIRST_READING = 11


def read_rust(
    folder: PathLike, groups: int | Iterable[int] = (1, 2, 3, 4), bin_miles: float = 5000
) -> pd.DataFrame:
    """Read the raw odometer files in `folder` or `folder/raw`, with one row per bus and month.

    Rust estimates on groups 1 to 4. Groups 5 to 8 are read when `groups` asks for them.
    The columns are `bus_id`, `group`, `period`, and:

    - `mileage`: miles since the engine was last replaced;
    - `state`: `mileage` in bins of `bin_miles`, from 0;
    - `decision`: 1 if the engine is replaced before the next reading;
    - `increment`: the rise in `state` since the last reading. After a replacement it is the number
      of bins that the new engine has entered, as in Rust's estimates;
    - `miles_driven`: the rise in `mileage` since the last reading, from 0 after a replacement.

    Each bus's first month has no previous reading, and is left out.
    """
    chosen = list(dict.fromkeys(groups)) if isinstance(groups, Iterable) else [groups]
    if not chosen or any(group not in _GROUPS for group in chosen):
        raise ValueError(f"`groups` must be among {tuple(_GROUPS)}, not {groups!r}.")
    if not 0 < bin_miles < np.inf:
        raise ValueError(f"`bin_miles` must be a positive number, not {bin_miles!r}.")
    panels = []
    for group in chosen:
        stem, length = _GROUPS[group]
        path = find_file(folder, f"{stem}.asc", f"raw/{stem}.asc")
        panels.append(_panel(_read_buses(path, length), group, bin_miles))
    return pd.concat(panels, ignore_index=True)


def _read_buses(path: Path, length: int) -> np.ndarray:
    """The file's numbers, a row per bus."""
    table = read_table(path).body()
    frame = table.by_position({"value": 0}, width=1)
    table.require(frame["value"], frame["value"].notna(), "a number on every line")
    numbers = table.finish(frame, whole=("value",))["value"].to_numpy()
    if len(numbers) % length:
        raise DataError(
            f"{path} has {len(numbers)} numbers, which is not a multiple of the {length} that "
            "describe a bus. Lines are missing, or it is another group's file."
        )
    buses = numbers.reshape(-1, length)
    wrong = np.zeros(buses.shape, dtype=bool)
    wrong[:, _MONTHS] = buses[:, _MONTHS] > 12
    wrong[:, _FIRST_READING + 1 :] = np.diff(buses[:, _FIRST_READING:]) < 0
    in_order = pd.Series(~wrong.ravel(), index=frame.index)
    table.require(frame["value"], in_order, "months up to 12 and odometer readings that never fall")
    return buses


def _panel(buses: np.ndarray, group: int, bin_miles: float) -> pd.DataFrame:
    odometer = buses[:, _FIRST_READING:]
    installed_at = np.zeros_like(odometer)
    for replaced_at in buses[:, _REPLACEMENT_ODOMETERS].T[:, :, None]:
        installed_at = np.maximum(installed_at, np.where(odometer > replaced_at, replaced_at, 0))
    mileage = odometer - installed_at
    bins_entered = np.ceil(mileage / bin_miles).astype(np.int64)
    state = np.maximum(bins_entered - 1, 0)
    new_engine = np.diff(installed_at) > 0
    n_buses, n_periods = new_engine.shape
    columns = {
        "bus_id": np.repeat(buses[:, _ID], n_periods),
        "group": np.full(new_engine.shape, group),
        "period": np.tile(np.arange(1, n_periods + 1), n_buses),
        "mileage": mileage[:, 1:],
        "state": state[:, 1:],
        "decision": np.pad(new_engine[:, 1:], ((0, 0), (0, 1))),
        "increment": np.where(new_engine, bins_entered[:, 1:], np.diff(state)),
        "miles_driven": np.where(new_engine, mileage[:, 1:], np.diff(mileage)),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, dtype=np.int64)
