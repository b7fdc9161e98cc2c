"""Timing, running R, and printing, for the benchmarks and simulations."""

import argparse
import statistics
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd


def median_time(function, repeats=3):
    """The median wall time in seconds, and the last value."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - started)
    return statistics.median(times), value


def run_r(script, frame):
    """Run `script` with the frame as `d`, and return the numbers that it passes to report()."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        frame.to_csv(path, index=False)
        prelude = (
            f'd <- read.csv("{path}"); report <- function(...) cat("\\n", sprintf("%.12g", c(...)), "\\n")'
        )
        output = subprocess.run(["Rscript", "-e", f"{prelude}\n{script}"], capture_output=True, text=True)
    if output.returncode:
        raise RuntimeError(f"R failed. Are the r-cran packages installed?\n{output.stderr}")
    return [float(word) for word in output.stdout.strip().splitlines()[-1].split()]


def show(title, rows):
    """Print dicts as the rows of a table."""
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.8g}'.format)}", flush=True)


def run_studies(description, *studies):
    """Run each function, or the one that --only names."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=by_name)
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    for study in [by_name[only]] if only else studies:
        study()
