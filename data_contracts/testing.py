"""The contracts as an assertion, for a lab's own pytest suite."""

import warnings
from pathlib import Path

from socpipe.data_contracts.suites import Suites
from socpipe.pipeline.ingest import check_files
from socpipe.settings import load_settings
from socpipe.storage import Workspace


def assert_logs_pass(
    *logs: Path | str, workspace: Path | str | None = None, strict: bool = False, **settings: object
) -> None:
    """Fail with every broken expectation of `logs`, which are files or folders.

    `workspace` supplies socpipe.toml and its own suites; `settings`, such as `capacity_ah`, win
    over it. With `strict`, a broken warning fails too.
    """
    __tracebackhide__ = True
    place = Workspace(workspace) if workspace else None
    if place and isinstance(place.root, Path) and not place.root.exists():
        warnings.warn(
            f"There is no folder {place.root}, so only the built-in suites ran. Check `workspace`.",
            stacklevel=2,
        )
    result = check_files(
        [Path(log) for log in logs],
        place.settings(**settings) if place else load_settings(None, **settings),
        Suites(place.contracts_path if place else None),
    )
    problems = [f"{log.name}: {log.reason}" for log in result.quarantined]
    if strict:
        problems += [f"{log.name}: {each}" for log in result.ingested for each in log.warnings]
    if problems:
        raise AssertionError("\n".join(problems))
