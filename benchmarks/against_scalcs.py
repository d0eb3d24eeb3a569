"""Compare our reading of a DCPROGS mechanism file with that of SCALCS.

    pip install scalcs
    python benchmarks/against_scalcs.py demomec.mec

SCALCS is GPL, so it is only run, and ionchan does not depend on it.
"""

import sys
from pathlib import Path

from scalcs import popen, scalcsio

from ionchan.experiment.spec.importing import import_mechanism
from ionchan.prediction.dose_response import dose_response


def main(path: Path) -> None:
    print("| rate set | same steps, names and ligands | largest change of a rate | of the EC50 |")
    print("| --- | --- | --- | --- |")
    for number, (start, *_) in enumerate(scalcsio.mec_get_list(str(path))[1], start=1):
        peer, ours = scalcsio.mec_load(str(path), start), import_mechanism(path, number).mechanism
        theirs = {
            (r.State1.name.strip(), r.State2.name.strip(), r.name.strip(), any(r.effectors)): r
            for r in peer.Rates
        }
        own = {(r.source, r.target, r.name, bool(r.ligand)): r.name for r in ours.rates}
        change = max(abs(ours.values[own[k]] / theirs[k].unit_rate() - 1) for k in own)
        ec50 = dose_response(ours, ours.ligands[0], {}, None).ec50 / popen.EC50(peer, 0) - 1
        print(f"| {number} | {own.keys() == theirs.keys()} | {change:.0e} | {abs(ec50):.0e} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
