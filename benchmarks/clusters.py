"""The time of `ionchan clusters` for each dwell, as a ratio to that of the shortest record.

python -m benchmarks.clusters [MOST_DWELLS]
"""

import sys
import tempfile
import time

from ionchan import Problem, Record
from tests.modal_records import THREE_MODES, TWO_STATES, modal


def seconds_per_dwell(dwells: int) -> tuple[float, float]:
    """For the analysis of three modes, and for that with all its tables and figures."""
    data, _ = modal(THREE_MODES, dwells // 350, 0)
    problem = Problem(TWO_STATES, Record(data, dead_time="30 us", t_crit="6 ms"))
    start = time.process_time()
    found = problem.clusters()
    analysed = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        found.save(folder)
    return (analysed - start) / len(data), (time.process_time() - start) / len(data)


if __name__ == "__main__":
    most = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    seconds_per_dwell(2000)
    times = {dwells: seconds_per_dwell(dwells) for dwells in (most // 100, most // 10, most)}
    for dwells, (analysis, whole) in times.items():
        ratio = analysis / times[most // 100][0]
        print(f"{dwells:>9,} dwells: {ratio:.2f} for each; {whole * dwells:.1f} s with the files")
