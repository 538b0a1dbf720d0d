"""Show the cell that a stored model has identified."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from socpipe.errors import SocpipeError
from socpipe.evaluation.cell import cell_tables, ecm_of
from socpipe.evaluation.conditions import conditions_of
from socpipe.evaluation.thevenin import VoltageFit, fit_thevenin, voltage_fit
from socpipe.history import LabelledTest
from socpipe.outputs import Outputs
from socpipe.pipeline.campaign import Campaign
from socpipe.pipeline.catalogue import usable_tests
from socpipe.report.cell import cell_files
from socpipe.runtime.estimator import spec_of
from socpipe.storage import Workspace


@dataclass(frozen=True)
class WrittenCell:
    files: list[Path]
    """The page first."""
    fits: list[VoltageFit]


def write_cell(workspace: Workspace, model_id: str, folder: Path, force: bool) -> WrittenCell:
    estimator = workspace.load_model(model_id)
    card, sampling = estimator.card, spec_of(estimator).sampling
    if (ecm := ecm_of(estimator)) is None:
        raise SocpipeError(
            f"{model_id} learns SoC without a circuit, so it has no cell to show. "
            "Name a model that has one, as in --model ekf or --model fused."
        )
    training, tests = _training_and_unseen(workspace, model_id)
    tables = cell_tables(ecm, card.valid_range, conditions_of(training))
    thevenin = fit_thevenin(ecm, tables, card.valid_range)
    fits = [fit for test in tests if (fit := voltage_fit(ecm, thevenin, sampling, test))]
    files = cell_files(model_id, card, tables, thevenin, fits)
    return WrittenCell(Outputs("`socpipe cell`", force).write(folder, files), fits)


def _training_and_unseen(
    workspace: Workspace, model_id: str
) -> tuple[Iterable[LabelledTest], Iterable[LabelledTest]]:
    if not usable_tests(workspace.lake):
        return (), ()
    settings = workspace.settings()
    campaign = Campaign(workspace.lake, settings, workspace.roles.given())
    lineage = workspace.models.lineage(model_id)
    seen = {source.id for source in [*lineage.training, *lineage.validation]}
    return (
        campaign.stream(test for test in campaign.training if seen.intersection(test.related_ids)),
        campaign.stream(test for test in campaign.held_out if seen.isdisjoint(test.related_ids)),
    )
