"""Time `socpipe ingest` beside PyProBE's bare conversion, and a re-run beside an empty flow.

python -m venv PEERS && PEERS/bin/pip install PyProBE-Data
python benchmarks/ingest.py rows --peers PEERS/bin/python    needs 7 GB of temporary disk
python benchmarks/ingest.py files [--bucket]               10,000 logs; --bucket needs MinIO
python benchmarks/ingest.py short --peers OLD/bin/python    10,000 logs, beside an earlier socpipe
"""

import argparse
import os
import shutil
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import astuple
from multiprocessing import get_context
from pathlib import Path

from convert import CAPACITY_AH, Cost, measure, write_arbin_csv

from socpipe.flows import NO_TELEMETRY
from socpipe.flows.server import own_server, reporting_to
from socpipe.pipeline.catalogue import Catalogue
from socpipe.services import environment, minio
from socpipe.storage import Location, Store, Url, Workspace

WATCHED = "import sys; from socpipe.flows.ingest import ingest; ingest(sys.argv[1])"
# A first call on this few rows pays for the imports. A second gives what any call costs.
FEW_ROWS, FEW_FILES = 12_000, 2
TIMED = """import sys, time
{imports}
ends = []
for name in "first", "few", "many":
    {call}
    ends.append((time.perf_counter(), time.process_time() + {children_s}))
with open("timed", "w") as file:
    print(*((many - few) - (few - first) for first, few, many in zip(*ends)), file=file)"""
OURS = TIMED.format(
    imports="from socpipe.flows.ingest import ingest",
    call=f"ingest(name, [name + '.csv'], {CAPACITY_AH})",
    children_s=0,
)
OURS_ON_FOLDERS = TIMED.format(
    imports="import os, psutil; from socpipe.flows.ingest import ingest",
    call="ingest(name, [name + '-logs'], 3.0)",
    # Many logs are read by several processes, which may have ended by then.
    children_s="sum(os.times()[2:4]) + "
    "sum(sum(each.cpu_times()[:2]) for each in psutil.Process().children())",
)
PYPROBE = TIMED.format(
    imports="from pyprobe import process_cycler_data as convert",
    call="convert('arbin', name + '.csv', name + '.parquet', overwrite_existing=True)",
    children_s=0,
)
# PyProBE holds a log in memory, at about 0.4 GB a million rows.
MOST_PEER_ROWS = 10_000_000


def timed(python: str | Path, program: str, folder: Path) -> Cost:
    peak_mb = measure([python, "-c", program], folder).peak_mb
    return Cost(*map(float, (folder / "timed").read_text().split()), peak_mb)


def by_rows(folder: Path, sizes: list[int], runs: int, peers: Path | None) -> None:
    costs: dict[tuple[str, int], list[Cost]] = defaultdict(list)
    for name in "first", "few":
        in_own_process(write_arbin_csv, folder / f"{name}.csv", FEW_ROWS)
    with running_server(folder):
        for rows in sizes:
            in_own_process(write_arbin_csv, folder / "many.csv", rows)
            for _ in range(runs):
                for workspace in "first", "few", "many":
                    shutil.rmtree(folder / workspace, ignore_errors=True)
                costs["socpipe ingest", rows].append(timed(sys.executable, OURS, folder))
                [test] = Catalogue(Workspace(folder / "many").lake).tests
                if test.labelled_rows != rows:
                    raise SystemExit("Not every row was labelled and stored.")
                if peers and rows <= MOST_PEER_ROWS:
                    converted = timed(peers.absolute(), PYPROBE, folder)
                    costs["PyProBE, conversion only", rows].append(converted)

    print("| Tool | Rows | Time (s) | Its range | CPU (s) | Peak memory (MB) |")
    print("|---|---|---|---|---|---|")
    for (tool, rows), each in sorted(costs.items()):
        cost, times_s = median(each), [one.wall_s for one in each]
        figures = f"{cost.wall_s:.2f} | {min(times_s):.2f} to {max(times_s):.2f} | {cost.cpu_s:.2f}"
        print(f"| {tool} | {rows:,} | {figures} | {cost.peak_mb:,.0f} |")


def by_short_logs(folder: Path, files: int, runs: int, earlier: Path | None) -> None:
    for name, count in {"first": FEW_FILES, "few": FEW_FILES, "many": files}.items():
        in_own_process(write_drive_cycles, folder / f"{name}-logs", count)
    pythons = {"socpipe": Path(sys.executable)} | ({"Earlier socpipe": earlier} if earlier else {})
    costs: dict[str, list[Cost]] = defaultdict(list)
    with running_server(folder):
        for _ in range(runs):
            for tool, python in pythons.items():
                for workspace in "first", "few", "many":
                    shutil.rmtree(folder / workspace, ignore_errors=True)
                costs[tool].append(timed(python.absolute(), OURS_ON_FOLDERS, folder))
                if len(list(folder.glob("many/lake/logs/*.parquet"))) != files:
                    raise SystemExit("Not every file was stored.")

    print("| Tool | Time for each log (ms) | CPU (ms) |\n|---|---|---|")
    for tool, each in costs.items():
        cost, per_log = median(each), 1000 / (files - FEW_FILES)
        print(f"| {tool} | {cost.wall_s * per_log:.1f} | {cost.cpu_s * per_log:.1f} |")


def by_files(folder: Path, files: int, runs: int, in_bucket: bool) -> None:
    in_own_process(write_drive_cycles, folder / "logs", files)
    with running_server(folder), ExitStack() as stack:
        place: Location = folder
        if in_bucket:
            server, variables = minio(folder / "minio")
            stack.enter_context(server)
            stack.enter_context(environment(variables))
            place, bucket = Url("s3://lab"), Store.at(Url("s3://lab/logs"))
            for path in (folder / "logs").iterdir():
                bucket.write(path.name, path)
        workspace = Workspace.create(place / "workspace")
        settings = f'capacity_ah = 3\nsettle_s = 0\nwatch = ["{place / "logs"}"]'
        workspace.store.write("socpipe.toml", settings.encode())
        called = [sys.executable, "-c", WATCHED, str(workspace.root)]
        first = measure(called, folder)
        if len(workspace.store.keys("lake/logs", "*.parquet")) != files:
            raise SystemExit("Not every file was stored.")
        print(f"The first ingest of {files:,} files took {first.wall_s:.0f} s.\n")
        time_idle_ingests(folder, str(workspace.root), runs)


def time_idle_ingests(folder: Path, workspace: str, runs: int) -> None:
    (folder / "empty.py").write_text(
        "import prefect\nempty = prefect.flow(lambda: None, name='empty')"
    )
    ways = {
        "As a worker does": (
            deployed("empty.empty"),
            deployed("socpipe.flows.ingest.ingest", workspace=workspace),
        ),
        "From a script": (
            lambda: [sys.executable, "-c", "import empty; empty.empty()"],
            lambda: [sys.executable, "-c", WATCHED, workspace],
        ),
    }
    print("| Started | Empty flow (s) | Ingest with nothing new (s) | Ratio |\n|---|---|---|---|")
    for way, commands in ways.items():
        pairs = [[measure(command(), folder).wall_s for command in commands] for _ in range(runs)]
        empty_s, idle_s = map(statistics.median, zip(*pairs, strict=True))
        print(f"| {way} | {empty_s:.1f} | {idle_s:.1f} | {idle_s / empty_s:.2f} |")


def deployed(entrypoint: str, **parameters: str) -> Callable[[], list[str | Path]]:
    """Each call makes a run of the deployment, and gives the command that a worker would run."""
    from prefect import get_client

    with get_client(sync_client=True) as client:
        flow_id = client.create_flow_from_name(entrypoint.rpartition(".")[2])
        deployment_id = client.create_deployment(
            flow_id, "benchmark", entrypoint=entrypoint, parameters=parameters, path="."
        )

    def command() -> list[str | Path]:
        with get_client(sync_client=True) as client:
            run = client.create_flow_run_from_deployment(deployment_id)
        return [sys.executable, "-m", "prefect.engine", str(run.id)]

    return command


def write_drive_cycles(folder: Path, files: int) -> None:
    from socpipe.simulation import simulate

    folder.mkdir()
    for seed in range(files):
        log = simulate("aggressive", 25, seed=seed, duration_s=600).drop("reference_soc")
        log.write_csv(folder / f"drive{seed}.csv", float_precision=5)


@contextmanager
def running_server(folder: Path) -> Iterator[None]:
    workspace = Workspace.create(folder / "server")
    with own_server(workspace) as url, reporting_to(url):
        yield


def in_own_process(write: Callable[[Path, int], None], path: Path, count: int) -> None:
    """A child starts with its parent's peak memory on record, so this process must stay small."""
    with ProcessPoolExecutor(1, get_context("spawn")) as writer:
        writer.submit(write, path, count).result()


def median(costs: list[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*map(astuple, costs), strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["rows", "files", "short"])
    parser.add_argument("--rows", type=int, nargs="+", default=[3_000_000, 30_000_000])
    parser.add_argument("--files", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--peers", type=Path, help="a Python that has the other tool")
    parser.add_argument("--bucket", action="store_true", help="keep logs and lake in MinIO")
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
        elif options.what == "short":
            by_short_logs(folder, options.files, options.runs, options.peers)
        else:
            by_files(folder, options.files, options.runs, options.bucket)


if __name__ == "__main__":
    main()
