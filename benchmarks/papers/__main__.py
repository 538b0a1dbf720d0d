"""Run the papers' experiments on one thread, and write their tables into docs/benchmarks.md.

python -m benchmarks.papers
python -m benchmarks.papers --only yang     the other papers' tables stay as they are
python -m benchmarks.papers --effort 0.02   a quick trial, which only prints
"""

import argparse
import os
import sys
import time
from importlib import import_module
from pathlib import Path

from benchmarks.papers.table import Row, markdown, with_table

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
PAPERS = ("ozcan", "vinoth", "aryal", "yang", "zhang")


def rows_of(paper: str, effort: float) -> list[Row]:
    module = import_module(f"benchmarks.papers.{paper}")
    if paper == "zhang":  # Capacity fade, which has no training budget to scale.
        return [Row(*(row[column] for column in Row._fields)) for row in module.rows()]
    return module.rows(effort)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", action="append", choices=PAPERS, help="may be repeated")
    parser.add_argument("--effort", type=float, default=1.0, help="scales every training budget")
    arguments = parser.parse_args()
    # Set before NumPy loads: the figures then do not depend on the number of cores.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

    for paper in arguments.only or PAPERS:
        started_s = time.process_time()
        table = markdown(rows_of(paper, arguments.effort))
        print(f"{time.process_time() - started_s:5.0f} s  of CPU for {paper}", file=sys.stderr)
        print(f"\n{table}\n", flush=True)
        if arguments.effort == 1:
            page = with_table(PAGE.read_text(encoding="utf-8"), paper, table)
            PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
