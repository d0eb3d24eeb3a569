"""How the app's server answers: panning and zooming by the trace's length, and a changed rate.

    python benchmarks/app.py [MILLIONS_OF_SAMPLES]

Each server is a process of its own, and is asked over HTTP as the page asks it.
"""

import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from tests.app import driving  # noqa: E402

MILLION = 1_000_000
VIEWS = 60
PIXELS = 1500


@contextmanager
def served(folder, spec="spec.toml"):
    command = [sys.executable, "-m", "ionchan", "app", folder, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield driving.Client(process.stdout.readline().strip(), spec), process
        finally:
            process.terminate()


def write_trace(path, millions):
    """Openings of −4 with a mean of 100 samples, and closings of 300."""
    rng = np.random.default_rng(0)
    samples = np.lib.format.open_memmap(path, "w+", np.float32, (millions * MILLION,))
    for part in samples.reshape(millions, MILLION):
        lengths = 1 + rng.exponential(np.tile([300, 100], 3500)).astype(int)
        levels = np.repeat(np.arange(len(lengths)) % 2, lengths)[:MILLION]
        part[:] = -4 * levels + 0.4 * rng.standard_normal(MILLION, np.float32)
    samples.flush()


def timed(client, call, **arguments):
    start = time.perf_counter()
    client.ask(call, **arguments)
    return time.perf_counter() - start


def peak_memory(process):
    if (status := Path(f"/proc/{process.pid}/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    memory = psutil.Process(process.pid).memory_info()
    return getattr(memory, "peak_wset", memory.rss)


def panning(millions):
    """The two servers are asked in turn, so that a busy machine slows both alike."""
    rng, servers = np.random.default_rng(1), {}
    with ExitStack() as stack:
        for size in (1, millions):
            folder = stack.enter_context(TemporaryDirectory())
            write_trace(Path(folder, "cell.npy"), size)
            client, _ = servers[size] = stack.enter_context(served(folder))
            options = {"sampling": "20 us", "polarity": "down"}
            assert client.change("add", names=["cell.npy"], options=options)["added"]
            client.ask("trace", record=0)
        for name, span in [("the whole", None), ("500,000 samples", 5e5), ("5,000 samples", 5e3)]:
            times = {size: [] for size in servers}
            for _ in range(VIEWS):
                for size, (client, _) in servers.items():
                    width = span or rng.uniform(0.5, 1) * size * MILLION
                    first = rng.uniform(0, size * MILLION - width)
                    view = {"first": first, "last": first + width, "pixels": PIXELS}
                    times[size].append(timed(client, "lines", record=0, shown="cleaned", **view))
            short, long = (1e3 * np.median(times[size]) for size in (1, millions))
            print(
                f"A view of {name}: {short:.1f} ms and {long:.1f} ms, a ratio of {long / short:.2f}"
            )
        print(
            f"Peak memory at {millions} million: {peak_memory(servers[millions][1]) / 1e9:.2f} GB"
        )


def densities():
    with TemporaryDirectory() as folder:
        for name in ("demo.toml", "demo.csv"):
            shutil.copy(ROOT / "data" / name, folder)
        with served(folder, "demo.toml") as (client, _):
            times = [
                timed(client, "densities", record=0, values={"alpha1": value})
                for value in np.geomspace(500, 10_000, VIEWS)
            ]
    print(f"The demo's densities at a new rate: {1e3 * np.median(times):.0f} ms")


if __name__ == "__main__":
    driving.PATIENCE = 3600
    panning(int(sys.argv[1]) if sys.argv[1:] else 100)
    densities()
