"""Time `socpipe ingest` beside PyProBE's bare conversion, and a re-run beside an empty flow.

python -m venv PEERS && PEERS/bin/pip install PyProBE-Data
python benchmarks/ingest.py rows --peers PEERS/bin/python    needs 7 GB of temporary disk
python benchmarks/ingest.py files
"""

import argparse
import os
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import astuple
from multiprocessing import get_context
from pathlib import Path

from convert import CAPACITY_AH, PYPROBE, SOCPIPE, Cost, measure, write_arbin_csv

from socpipe.flows.own_server import NO_TELEMETRY, own_server
from socpipe.flows.server import environment
from socpipe.pipeline.catalogue import usable_tests
from socpipe.storage import Workspace

EMPTY_FLOW = [sys.executable, "-c", "import prefect; prefect.flow(lambda: None, name='empty')()"]
# So small that its time is all start-up, which the time per row leaves out.
FEW_ROWS = 12_000
# PyProBE holds a log in memory, at about 0.4 GB a million rows.
MOST_PEER_ROWS = 10_000_000


def ingest(logs: Path, folder: Path, capacity_ah: float, afresh: bool = True) -> Cost:
    if afresh:
        shutil.rmtree(folder / "workspace", ignore_errors=True)
    return measure([*SOCPIPE, "ingest", logs, "--capacity-ah", str(capacity_ah)], folder)


def by_rows(folder: Path, sizes: list[int], runs: int, peers: Path | None) -> None:
    log, out = folder / "arbin.csv", folder / "out.parquet"
    costs: dict[tuple[str, int], list[Cost]] = {}
    with running_server(folder):
        for rows in [FEW_ROWS, *sizes]:
            in_own_process(write_arbin_csv, log, rows)
            for _ in range(runs):
                costs.setdefault(("socpipe ingest", rows), []).append(
                    ingest(log, folder, CAPACITY_AH)
                )
                [test] = usable_tests(Workspace(folder / "workspace").lake)
                if test.logs[0].summary.labelled_rows != rows:
                    raise SystemExit("Not every row was labelled and stored.")
                if peers and rows <= MOST_PEER_ROWS:
                    converted = measure([peers.absolute(), "-c", PYPROBE, log, out], folder)
                    costs.setdefault(("PyProBE, conversion only", rows), []).append(converted)

    print("| Tool | Rows | Time (s) | Per million rows (s) | Their CPU (s) | Peak memory (MB) |")
    print("|---|---|---|---|---|---|")
    for tool, rows in sorted(costs):
        cost, start = median(costs[tool, rows]), median(costs[tool, FEW_ROWS])
        millions = (rows - FEW_ROWS) / 1e6
        beyond_start = (cost.wall_s - start.wall_s, cost.cpu_s - start.cpu_s)
        each = " | ".join(f"{s / millions:.2f}" if millions else "" for s in beyond_start)
        print(f"| {tool} | {rows:,} | {cost.wall_s:.1f} | {each} | {cost.peak_mb:,.0f} |")


def by_files(folder: Path, files: int, runs: int) -> None:
    logs = folder / "logs"
    in_own_process(write_drive_cycles, logs, files)

    def compare(server: str) -> str:
        pairs = [
            (measure(EMPTY_FLOW, folder), ingest(logs, folder, 3.0, afresh=False))
            for _ in range(runs + 1)
        ]
        empty, again = (median(list(costs[1:])).wall_s for costs in zip(*pairs, strict=True))
        return f"| {server} | {empty:.1f} | {again:.1f} | {again - empty:+.1f} |"

    with running_server(folder):
        first = ingest(logs, folder, 3.0)
        if len(usable_tests(Workspace(folder / "workspace").lake)) != files:
            raise SystemExit("Not every file became a test.")
        lines = [compare("Running")]
    lines.append(compare("Started by the command"))
    print(f"The first ingest of {files:,} files took {first.wall_s:.0f} s.\n")
    print("| Prefect server | Empty flow (s) | Re-run (s) | Added (s) |\n|---|---|---|---|")
    print("\n".join(lines))


def write_drive_cycles(folder: Path, files: int) -> None:
    from socpipe.simulation import simulate

    folder.mkdir()
    for seed in range(files):
        log = simulate("aggressive", 25, seed=seed, duration_s=1500).drop("reference_soc")
        log.write_csv(folder / f"drive{seed}.csv", float_precision=5)


@contextmanager
def running_server(folder: Path) -> Iterator[None]:
    workspace = Workspace.create(folder / "server")
    with own_server(workspace) as url, environment({"PREFECT_API_URL": url}):
        yield


def in_own_process(write: Callable[[Path, int], None], path: Path, count: int) -> None:
    """A child starts with its parent's peak memory on record, so this process must stay small."""
    with ProcessPoolExecutor(1, get_context("spawn")) as writer:
        writer.submit(write, path, count).result()


def median(costs: list[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*map(astuple, costs), strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["rows", "files"])
    parser.add_argument("--rows", type=int, nargs="+", default=[3_000_000, 30_000_000])
    parser.add_argument("--files", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--peers", type=Path, help="a Python that has PyProBE")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ.pop("PREFECT_API_URL", None)
        os.environ.update(
            NO_TELEMETRY,
            PREFECT_HOME=str(folder / "prefect"),
            PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS="300",
        )
        if options.what == "rows":
            by_rows(folder, options.rows, options.runs, options.peers)
        else:
            by_files(folder, options.files, options.runs)


if __name__ == "__main__":
    main()
