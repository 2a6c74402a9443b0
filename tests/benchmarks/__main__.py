"""Run the benchmarks: ``python -m tests.benchmarks [name ...]``.

Each side of each benchmark runs in a fresh process, held to the cores that the benchmark names.
"""

import argparse
import itertools
import json
import math
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from tests.benchmarks.suite import BENCHMARKS
from xstbayes.results.diagnostics import convergence

ROOT = Path(__file__).parents[2]
LONGEST_BASELINE = 600  # seconds


def watch(command, cores, folder, package=ROOT, limit=math.inf):
    """Run a command, and return the peak memory of it and its children together, in GB."""
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT", "DASK_NUM_WORKERS"), str(len(cores)))
    environment = {**os.environ, **threads, "PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    pin = (lambda: os.sched_setaffinity(0, cores)) if hasattr(os, "sched_setaffinity") else None
    with (folder / "log.txt").open("w") as log:
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log, preexec_fn=pin)
        peak, deadline = 0, time.monotonic() + limit
        while process.poll() is None:
            if time.monotonic() > deadline:
                for each in [*process.children(recursive=True), process]:
                    each.kill()
                raise TimeoutError(f"stopped after {limit} s, at {peak / 1e9:.2g} GB")
            if (folder / "prepared").exists():  # what went before was not the work to measure
                (folder / "prepared").unlink()
                peak = 0
            with suppress(psutil.Error):
                now = sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
                peak = peak if (folder / "measured").exists() else max(peak, now)  # nor is what comes after
            time.sleep(0.1)
    (folder / "measured").unlink(missing_ok=True)
    if process.returncode:
        raise RuntimeError((folder / "log.txt").read_text()[-3000:])
    return peak / 1e9


def ours(name, side, cores, folder, **options):
    code = f"from tests.benchmarks.suite import run; run({name!r}, {side!r})"
    memory = watch([sys.executable, "-c", code], cores, folder, **options)
    return {**json.loads((folder / "result.json").read_text()), "GB": memory}


def at_commit(commit, name, side, cores):
    """Show one side's figures with the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, label = Path(scratch), f"{side} at {commit}"
        subprocess.run(["git", "archive", "--output", folder / "old.tar", commit, "xstbayes"], cwd=ROOT, check=True)
        with tarfile.open(folder / "old.tar") as archive:
            archive.extractall(folder / "old", filter="data")
        try:
            show(label, ours(name, side, cores, folder, package=folder / "old", limit=LONGEST_BASELINE))
        except (TimeoutError, RuntimeError) as error:  # the commit may lack what the benchmark uses
            print(f"  {label}: {str(error).splitlines()[-1]}", flush=True)


def peer(name, benchmark, cores, folder, own, wanted):
    """Return the R peer's label and figures: measured now if it is installed, and otherwise the stated ones."""
    package, baseline = benchmark.peer
    probe = ["Rscript", "-e", f"library({package})"]
    if not (wanted and shutil.which("Rscript") and subprocess.run(probe, capture_output=True).returncode == 0):
        return f"{package}, as stated for another machine", baseline
    memory = watch(["Rscript", str(Path(__file__).with_name("peers.R")), name, str(folder)], cores, folder)
    found = {"seconds": float((folder / "seconds.txt").read_text()), "GB": memory}
    if (folder / "draws.csv").exists():
        draws = pd.read_csv(folder / "draws.csv")
        found["ESS"] = np.min(convergence(draws.to_numpy().T[:, None])["ess_bulk"])
        if name.startswith("simulation"):  # where the truth is known
            found |= draws.mean().add_prefix("mean ").to_dict()
    return package, found | {key: own[key] for key in ("values",) if key in own}


def rate(figures):
    """Return what is done in a second: effective draws, predicted values, or else whole runs."""
    return figures.get("ESS", figures.get("values", 1)) / figures["seconds"]


def show(label, figures):
    extra = {f"{key}/s": figures[key] / figures["seconds"] for key in ("ESS", "values") if key in figures}
    print(f"  {label}: " + ", ".join(f"{key} {value:.4g}" for key, value in (figures | extra).items()), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--no-peers", action="store_true", help="use the stated baselines, even if R is here")
    parser.add_argument("--beside", metavar="COMMIT", help="also run that commit's code, for up to ten minutes")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    available = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count())
    for name in arguments.names or BENCHMARKS:
        benchmark, results = BENCHMARKS[name], {}
        cores = set(available[: benchmark.cores])
        print(f"{name} ({len(cores)} core{'s' * (len(cores) > 1)})", flush=True)
        if benchmark.real_data and not os.environ.get("XSTBAYES_DATA"):
            print("  skipped: set XSTBAYES_DATA to the folder of real data")
            continue
        with tempfile.TemporaryDirectory() as folder:
            for side in benchmark.sides:
                results[side] = ours(name, side, cores, Path(folder))
                show(side, results[side])
                if arguments.beside and side != "GPBoost":
                    at_commit(arguments.beside, name, side, cores)
            if benchmark.peer:
                label, figures = peer(name, benchmark, cores, Path(folder), results[side], not arguments.no_peers)
                results[label] = figures
                show(label, figures)
        first, *others = benchmark.sides
        pairs = itertools.product(benchmark.sides, [label]) if benchmark.peer else itertools.product([first], others)
        for one, other in pairs:
            shared = results[one].keys() & results[other].keys()
            mine, theirs = (rate({key: results[each][key] for key in shared}) for each in (one, other))
            print(f"  {one} runs at {mine / theirs:.4g} times the rate of {other}", flush=True)


if __name__ == "__main__":
    main()
