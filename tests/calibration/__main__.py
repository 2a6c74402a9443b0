"""Check that posteriors and predictions are calibrated: ``python -m tests.calibration [case ...]``."""

import argparse
import sys
from functools import partial

import loky
import pandas as pd

from tests.calibration.cases import CASES, FAULTS, p_value, replicate

# The chance that a whole run fails though nothing is wrong.
FALSE_ALARM = 0.01


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--replicates", type=int, default=80)
    parser.add_argument("--seed", type=int, default=0, help="that of the first replicate")
    parser.add_argument("--fault", choices=FAULTS, help="plant a fault, to see the check fail")
    arguments = parser.parse_args()
    names, failed = arguments.cases or list(CASES), []
    pool = loky.get_reusable_executor(env={"LOKY_MAX_CPU_COUNT": "1", "OPENBLAS_NUM_THREADS": "1"})
    for name in names:
        seeds = range(arguments.seed, arguments.seed + arguments.replicates)
        p_values = pd.DataFrame(pool.map(partial(replicate, name, fault=arguments.fault), seeds)).apply(p_value)
        limit = FALSE_ALARM / (len(names) * len(p_values))
        failed += [name] * bool(p_values.min() < limit)
        verdict = "FAILS" if name in failed else "passes"
        least = f"least p {p_values.min():.2g} ({p_values.idxmin()}), limit {limit:.1g}"
        print(f"{name}: {verdict}; {len(p_values)} quantities, {least}", flush=True)
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
