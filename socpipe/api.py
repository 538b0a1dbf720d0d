"""The functions behind `import socpipe`."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from socpipe.errors import LogWarning, UsageError
from socpipe.history import label_alone
from socpipe.logs import read_log
from socpipe.notebook import as_polars, html_table
from socpipe.settings import LogFacts, load_settings
from socpipe.storage import Workspace, locate, resolved
from socpipe.storage.runs import RunSummary

if TYPE_CHECKING:
    import pandas as pd

    from socpipe.runtime import Estimator


def read(path: Path | str, **facts: Any) -> pl.DataFrame:
    """One log, of any format. `facts` are the keys of a `[logs."GLOB"]` table.

    Each repair and doubt is raised as a `LogWarning`.
    """
    log = read_log(path, _facts(facts))
    _warn_of(f"{path}: {note.message}" for note in log.notes)
    return log.frame


def label(
    log: "pl.DataFrame | pd.DataFrame",
    capacity_ah: float,
    *,
    start_soc: float | None = None,
    **settings: Any,
) -> pl.DataFrame:
    """The log with `reference_soc`, null where no full charge or stated start anchors it."""
    log = as_polars(log)
    cell = load_settings(capacity_ah=capacity_ah, **settings)
    alone = label_alone(lambda: [log], cell, _facts({"start_soc": start_soc}))
    _warn_of(alone.warnings)
    return pl.concat(alone.rows(lambda: [log]))


def load(path: Path | str = "workspace", model: str | None = None) -> "Estimator":
    """A workspace's champion, its newest model of a name or id, or the model in a folder."""
    from socpipe.runtime.card import CARD_FILE
    from socpipe.storage.migrations.models import load_estimator

    if model is None and isinstance(locate(path), Path) and Path(path, CARD_FILE).is_file():
        return load_estimator(path)
    return Workspace.open(path).load_model(model)


def run(
    logs: Path | str | Sequence[Path | str] = (),
    workspace: Path | str = "workspace",
    **settings: Any,
) -> RunSummary:
    """`socpipe run`, with a Prefect server started if need be. `settings` win over the file's."""
    from socpipe.flows.server import prefect_server
    from socpipe.pipeline.setup import check_call

    paths = [locate(log) for log in ([logs] if isinstance(logs, Path | str) else logs)]
    root = resolved(workspace)
    check_call(paths, Workspace(root), settings)
    with prefect_server(root):
        from socpipe.flows.run import run as flow

        return _ShownRun(**dict(flow(paths, root, settings)))


class _ShownRun(RunSummary):
    def _repr_html_(self) -> str:
        from socpipe.pipeline.status import in_brief

        heading, scores, findings = in_brief(self)
        rows = html_table([list(row.values()) for row in scores], list(scores[0]) if scores else ())
        return html_table([], [heading]) + rows + html_table(findings)


class WorkspaceView:
    """What a workspace holds. Nothing here changes it."""

    def __init__(self, path: Path | str) -> None:
        self._workspace = Workspace.open(path)

    def logs(self) -> pl.DataFrame:
        """A row for each log: `name`, `role`, `reason` (if unused), `temperature_c`, `rows`."""
        schema = {"name": str, "role": str, "reason": str, "temperature_c": float, "rows": int}
        return self._table("logs", schema)

    def models(self) -> pl.DataFrame:
        """A row for each model, oldest first, with its validation and held-out figures."""
        figures = dict.fromkeys(("validation_score_pct", "rmse_pct", "coverage"), float)
        return self._table(
            "models",
            {"model_id": str, "name": str, "champion": bool, **figures, "held_out_set": str},
        )

    def read(self, name: str) -> pl.DataFrame:
        """A test by its name in `logs()`, with the labels that models learn from."""
        from socpipe.pipeline.catalogue import Catalogue

        catalogue = Catalogue(self._workspace.lake)
        for test in sorted(catalogue.tests, key=lambda test: test.name != name):
            if name in test.names:
                return catalogue.read(test)
        raise UsageError(f"{self._workspace.root} has no usable test {name!r}. logs() lists them.")

    def load(self, model: str | None = None) -> "Estimator":
        return self._workspace.load_model(model)

    def _repr_html_(self) -> str:
        roles = self.logs()["role"].value_counts(sort=True).iter_rows()
        logs = ", ".join(f"{count:,} {role}" for role, count in roles) or "none"
        models = self.models()
        facts = html_table([("Workspace", self._workspace.root), ("Logs", logs)])
        return facts + html_table(models.iter_rows(), models.columns)

    def _table(self, part: str, schema: dict[str, type]) -> pl.DataFrame:
        from socpipe.pipeline.status import status_of

        entries = getattr(status_of(self._workspace), part)
        rows = [[getattr(entry, column) for column in schema] for entry in entries]
        return pl.DataFrame(rows, schema=schema, orient="row")


def open_workspace(path: Path | str = "workspace") -> WorkspaceView:
    return WorkspaceView(path)


def _facts(stated: dict[str, Any]) -> LogFacts:
    return load_settings(logs={"*": stated}).logs["*"]


def _warn_of(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, LogWarning, stacklevel=3)
