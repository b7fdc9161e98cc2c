"""A fit to Parquet files that are larger than the workers' memory."""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
from distributed import Client, LocalCluster

import emstats as em
from emstats.partitioned import blocks
from tests.benchmarks.harness import show
from tests.benchmarks.regression import FORMULA, simulate

ROWS_PER_FILE = 250_000


def peak_megabytes():
    """This process's largest resident size so far, on Linux."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    files = parser.parse_args().rows // ROWS_PER_FILE
    passes, compute = [], blocks.dask.compute

    def counted(*tasks):
        passes.append(len(tasks))
        return compute(*tasks)

    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1"}
    with tempfile.TemporaryDirectory() as folder:
        for number in range(files):
            frame = simulate("gaussian", ROWS_PER_FILE, seed=number)
            frame.to_parquet(Path(folder) / f"{number:04}.parquet", use_dictionary=False)
        with LocalCluster(**settings, dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as client:
            blocks.dask.compute, started = counted, time.perf_counter()
            data = dd.read_parquet(folder, blocksize=None)
            res = em.MixtureRegression.from_formula(FORMULA, data, n_components=3).fit()
            seconds, blocks.dask.compute = time.perf_counter() - started, compute
            row = {
                "rows": res.nobs,
                "data MB": res.nobs * frame.shape[1] * 8 // 2**20,
                "workers' limit MB": 2 * 10**9 // 2**20,
                "passes": round(sum(passes) / data.npartitions, 1),
                "seconds": round(seconds),
                "workers' peak MB": sum(client.run(peak_megabytes).values()),
                "client's peak MB": peak_megabytes(),
                "converged": res.converged,
                "shares": res.proportions.round(4).tolist(),
            }
    show("Three Gaussian components, true shares 0.5, 0.3 and 0.2, from formula to standard errors", [row])


if __name__ == "__main__":
    main()
