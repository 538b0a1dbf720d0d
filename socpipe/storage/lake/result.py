"""What became of each file that an ingest was given."""

from pathlib import Path

from pydantic import BaseModel, Field

from socpipe.evaluation.record import ContractTally
from socpipe.report.wording import counted


class FileResult(BaseModel):
    file: str
    part: str | None = None
    """Which channel or test of the file this is, where the file holds several."""
    path: Path = Field(exclude=True)
    reason: str = ""
    """Why it is quarantined or skipped; for a stored log, why no model will learn from it."""
    new: bool = True
    """False if an earlier ingest found the same."""
    rows: int = 0
    labelled_rows: int = 0
    unlabelled_because: str = ""
    capacity_ah: float | None = None
    """What its labels count against."""
    notes: list[str] = []
    """What reading and labelling repaired or warned of."""
    warnings: list[str] = []
    """The expectations that it breaks without being quarantined."""

    @property
    def name(self) -> str:
        return self.file if self.part is None else f"{self.file} [{self.part}]"


class IngestResult(BaseModel):
    ingested: list[FileResult] = []
    unchanged: list[FileResult] = []
    quarantined: list[FileResult] = []
    skipped: list[FileResult] = []
    """Stray files, and those that `socpipe.toml` says to ignore."""
    waiting: list[FileResult] = []
    """Still being written."""
    new_tests: list[str] = []
    """Tests that are new to the lake, have grown, or have new labels."""
    tests: int = 0
    """How many the whole lake has to learn from."""
    voltage_limits_v: tuple[float, float] | None = None
    contracts: list[ContractTally] = []
    """Over the logs that were checked this time."""
    remarks: list[str] = []

    @property
    def paths(self) -> list[Path]:
        """The given files that have a log in the lake."""
        return list(dict.fromkeys(log.path for log in self.ingested + self.unchanged))

    def headline(self) -> str:
        kinds = {
            "ingested": self.ingested,
            "unchanged": self.unchanged,
            "quarantined": self.quarantined,
            "skipped": self.skipped,
            "still being written": self.waiting,
        }
        counts = ", ".join(f"{len(logs):,} {kind}" for kind, logs in kinds.items() if logs)
        new = f"{len(self.new_tests):,}" if self.new_tests else "none"
        return (
            f"{counts or 'No files'}. The lake has {counted(self.tests, 'test')} to learn from, "
            f"{new} of them new."
        )
