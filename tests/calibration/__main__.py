"""Check that posteriors and predictions are calibrated: ``python -m tests.calibration [case ...]``."""

import argparse
import sys
from functools import partial

import loky

from tests.calibration.cases import CASES, FAULTS
from tests.calibration.ranks import overall, p_values, replicate

# The chance that a whole run fails though nothing is wrong.
FALSE_ALARM = 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="that of the first replicate")
    parser.add_argument("--fault", choices=FAULTS, help="plant a fault, to see the check fail")
    arguments = parser.parse_args()
    names, failed = arguments.cases or list(CASES), []
    pool = loky.get_reusable_executor(env={"LOKY_MAX_CPU_COUNT": "1", "OPENBLAS_NUM_THREADS": "1"})
    for name in names:
        seeds = range(arguments.seed, arguments.seed + arguments.replicates)
        found = p_values(list(pool.map(partial(replicate, name, fault=arguments.fault), seeds)))
        failed += [name] * bool(overall(found) < FALSE_ALARM / len(names))
        print(
            f"{name}: {'FAILS' if name in failed else 'passes'} with p = {overall(found):.2g}. Of {len(found)} tests, "
            f"{(found < 0.05).sum()} are under 0.05, and the least is {found.min():.2g} ({found.idxmin()}).",
            flush=True,
        )
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
