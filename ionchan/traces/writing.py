"""Writing a trace, so that `read_trace` gives it back."""

from pathlib import Path

import numpy as np

from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.traces.trace import Trace


def write_trace(trace: Trace, path: Path) -> None:
    """As a ``.csv`` table with a block for each sweep, or as a ``.npy`` array of the current."""
    ending, sweeps = path.suffix.lower(), trace.sweeps
    if ending != ".csv" and (ending != ".npy" or len({*map(len, sweeps)}) > 1):
        raise InputError(f"{path}: write it as .csv or, if its sweeps are equally long, as .npy.")
    with files.replacing(path) as scratch, scratch.open("wb") as stream:
        if ending == ".npy":
            np.save(stream, sweeps if sweeps[1:] else sweeps[0])
            return
        for number, (first, sweep) in enumerate(zip(trace.offsets, sweeps, strict=False), start=1):
            columns = {"Time (s)": trace.sampling * np.arange(len(sweep))}
            columns[f"Current ({trace.unit})"] = sweep
            if trace.voltage is not None:
                columns["Voltage (V)"] = trace.voltage[first : first + len(sweep)]
            heading = f"Sweep {number}\n" * (len(sweeps) > 1) + ",".join(columns)
            formats = ["%.12g"] + ["%.9g"] * (len(columns) - 1)
            table = np.column_stack(list(columns.values()))
            np.savetxt(stream, table, formats, ",", header=heading, comments="")
