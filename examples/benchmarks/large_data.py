"""Fit four curves to Parquet files on a local Dask cluster, and to a million rows in memory.

Run as ``python -m examples.benchmarks.large_data [family ...] [--rows N] [--folder PATH]``. The
files take 41 bytes a row. Bytes moved are all those on the loopback interface during the fit, so
the machine should be otherwise idle. The client's process holds the scheduler too.
"""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from dask.distributed import Client, LocalCluster
from scipy.special import expit

from examples.benchmarks import measure

ROWS_PER_FILE = 1_000_000
RESPONSES = {"gaussian": "y", "binomial": "event"}
INPUTS = ["x1", "x2", "x3", "x4"]


def truth(data: pd.DataFrame) -> pd.Series:
    """Gu and Wahba's four curves, scaled to suit the logit too."""
    bump = 0.2 * data.x3**11 * (10 * (1 - data.x3)) ** 6 + 1e4 * data.x3**3 * (1 - data.x3) ** 10
    return (2 * np.sin(np.pi * data.x1) + np.exp(2 * data.x2) + bump - 8) / 3


def simulate(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, len(INPUTS))), columns=INPUTS)
    eta = truth(data)
    return data.assign(y=rng.normal(eta), event=(rng.random(rows) < expit(eta)).astype("int8"))


def write_files(folder: Path, rows: int) -> list[Path]:
    """Write those files that the folder lacks."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for number, start in enumerate(range(0, rows, ROWS_PER_FILE)):
        size = min(ROWS_PER_FILE, rows - start)
        paths.append(path := folder / f"part-{number:04}-{size}.parquet")
        if not path.exists():
            simulate(size, number).to_parquet(partial := path.with_suffix(".partial"))
            partial.rename(path)
    return paths


def formula(family: str) -> str:
    return f"{RESPONSES[family]} ~ {' + '.join(f's({x})' for x in INPUTS)}"


def describe(results, seconds: float) -> dict[str, float]:
    megabytes, new = measure.peak_megabytes(), simulate(5_000, seed=2**32)
    return {
        "rows": results.nobs,
        "seconds": seconds,
        "ns a row": 1e9 * seconds / results.nobs,
        "client MB": megabytes,
        **measure.mixing(results),
        "error": measure.rmse(
            results.predict(new, which="linear", extrapolate="constant"), truth(new)
        ),
    }


def in_memory(family: str, path: Path) -> dict[str, float]:
    return describe(*measure.timed_fit(formula(family), pd.read_parquet(path), 3, family=family))


def loopback_bytes() -> float:
    counters = psutil.net_io_counters(pernic=True)
    return next((counters[name].bytes_sent for name in ("lo", "lo0") if name in counters), np.nan)


def on_cluster(family: str, paths: list[Path], workers: int) -> dict[str, float]:
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit="3GB",
        host="127.0.0.1",
        dashboard_address=None,
    )
    with cluster, Client(cluster) as client:
        # As in memory, the libraries are loaded before the clock starts.
        small = formula(family), simulate(1_200, seed=0)
        measure.quiet_fit(*small, family=family, chains=2, draws=20)
        client.run(measure.peak_megabytes)
        sent, cpu, work = loopback_bytes(), time.process_time(), client.run(time.process_time)
        results, seconds = measure.timed(
            lambda: measure.quiet_fit(formula(family), dd.read_parquet(paths), family=family)
        )
        sent, cpu = loopback_bytes() - sent, time.process_time() - cpu
        return describe(results, seconds) | {
            "passes": results.record.data.counts.passes,
            "client CPU seconds": cpu,
            "worker CPU seconds": sum(client.run(time.process_time).values()) - sum(work.values()),
            "worker MB": max(client.run(measure.peak_megabytes).values()),
            "MB moved": sent / 1e6,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=1e8)
    parser.add_argument("--folder", type=Path, help="where to keep the files for another run")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    arguments = measure.parse_choices(parser, RESPONSES)
    with tempfile.TemporaryDirectory() as temporary:
        paths = write_files(arguments.folder or Path(temporary), int(arguments.rows))
        for family in arguments.names:
            table = {"in memory": measure.in_new_process(in_memory, family, paths[0])}
            for workers in arguments.workers:
                measured = measure.in_new_process(on_cluster, family, paths, workers)
                table[f"workers: {workers}"] = measured
            print(f"{family}, {sum(path.stat().st_size for path in paths) / 1e6:,.0f} MB of files")
            measure.show(pd.DataFrame.from_dict(table, orient="index").T)


if __name__ == "__main__":
    main()
