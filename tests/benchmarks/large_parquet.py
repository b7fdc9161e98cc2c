"""Fits to Parquet files on two workers: beside the fit in memory, and with less memory than data."""

import contextlib
import tempfile
from pathlib import Path
from unittest import mock

import dask
import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from tests.benchmarks.harness import median_time, run_studies, show
from tests.benchmarks.regression import default_call, simulate

ROWS_PER_FILE = 250_000


def peak_megabytes():
    """This process's largest resident size so far, on Linux."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


@contextlib.contextmanager
def files(count):
    with tempfile.TemporaryDirectory() as folder:
        for number in range(count):
            frame = simulate("gaussian", ROWS_PER_FILE, seed=number)
            frame.to_parquet(Path(folder) / f"{number:04}.parquet", use_dictionary=False)
        yield folder


def on_two_workers(folder, limit, repeats=3):
    """From the files to the standard errors. `limit` is each worker's, in GB."""
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": f"{limit}GB", "host": "127.0.0.1"}
    with (
        LocalCluster(**settings, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
        mock.patch.object(dask, "compute", counted := Counted(dask.compute)),
    ):
        seconds, res = median_time(lambda: default_call(dd.read_parquet(folder, blocksize=None)), repeats)
        passes = counted.calls / repeats
        return {
            "rows": res.nobs,
            "data MB": res.nobs * 11 * 8 // 2**20,
            "workers' limit MB": int(2e9 * limit) // 2**20,
            "passes": passes,
            "seconds": round(seconds, 1),
            "ns a row and pass": round(2e9 * seconds / passes / res.nobs),
            "workers' peak MB": sum(client.run(peak_megabytes).values()),
            "client's peak MB": peak_megabytes(),
            "shares": res.proportions.round(4).tolist(),
        }


class Counted:
    """Unlike a mock, it holds on to no arguments, which would keep their rows on the workers."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *args, **options):
        self.calls += 1
        return self.function(*args, **options)


def larger_than_memory():
    with files(200) as folder:
        show("True shares 0.5, 0.3 and 0.2 (target: 8 passes)", [on_two_workers(folder, 1)])


def beside_memory():
    with files(20) as folder:
        rows = [on_two_workers(folder, limit) for limit in (4, 0.6)]
        frame = pd.read_parquet(folder)
    seconds, _ = median_time(lambda: default_call(frame))
    ratios = [row | {"ratio": round(row["seconds"] / seconds, 1)} for row in rows]
    show(f"With and without room for the rows. In memory: {seconds:.1f} s (target: a ratio of 3)", ratios)


if __name__ == "__main__":
    run_studies(__doc__, larger_than_memory, beside_memory)
