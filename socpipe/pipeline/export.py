"""A stored model for use elsewhere: as C, ONNX or an FMU, or as the cell that it has identified."""

from dataclasses import replace
from pathlib import Path

from socpipe.cell.learning import DataSheet
from socpipe.errors import SocpipeError
from socpipe.evaluation.cell import as_estimated, cell_tables, ecm_of
from socpipe.evaluation.conditions import conditions_of
from socpipe.evaluation.thevenin import VoltageFit, fit_thevenin, voltage_fit
from socpipe.export import Exported, Options, Origin, export_model
from socpipe.export.folder import Format
from socpipe.history.campaign import Campaign
from socpipe.history.parts import seen_in
from socpipe.outputs import Outputs
from socpipe.pipeline.catalogue import Catalogue, cell_limits_v
from socpipe.pipeline.champion import standing
from socpipe.report.cell import cell_files
from socpipe.runtime.card import Sister
from socpipe.runtime.estimator import spec_of
from socpipe.runtime.resample import Sampling
from socpipe.storage import Workspace
from socpipe.training.filters import identified


def export(
    workspace: Workspace, model_id: str, format: Format, folder: Path, options: Options, force: bool
) -> Exported:
    estimator, settings = workspace.load_model(model_id), workspace.settings()
    origin = Origin(
        **dict(workspace.models.lineage(model_id)),
        **standing(workspace, model_id, settings),
        scores=workspace.models.scores(model_id),
        simulated=settings.simulated,
    )
    if options.gauge:
        options = replace(options, voltage_limits_v=cell_limits_v(workspace, estimator.card))
    return export_model(estimator, origin, format, folder, options, force)


def write_cell(
    workspace: Workspace, model_id: str, folder: Path, force: bool
) -> tuple[list[Path], list[VoltageFit]]:
    """The files, with the page first; and how well the circuit fits each held-out test."""
    estimator = workspace.load_model(model_id)
    card, sampling = estimator.card, spec_of(estimator).sampling
    if (ecm := ecm_of(estimator)) is None:
        raise SocpipeError(
            f"{model_id} learns SoC without a circuit, so it has no cell to show. "
            "Name a model that has one, as in --model ekf or --model fused."
        )
    settings, seen = workspace.settings(), workspace.models.lineage(model_id).seen_ids
    campaign = Catalogue(workspace.lake).campaign(settings)
    training = campaign.stream(seen_in(seen, campaign.training))
    leaked = seen_in(seen, campaign.held_out)
    tests = campaign.stream(part for part in campaign.held_out if part not in leaked)
    tables = cell_tables(ecm, card.valid_range, conditions_of(as_estimated(estimator, training)))
    thevenin = fit_thevenin(ecm, tables, card.valid_range)
    fits = [fit for test in tests if (fit := voltage_fit(ecm, thevenin, sampling, test))]
    sisters = _sisters(campaign, sampling, card.valid_range.temperature_c is not None)
    files = cell_files(model_id, card, tables, thevenin, fits, settings.simulated, sisters)
    return Outputs("`socpipe cell`", force).write(folder, files), fits


def _sisters(campaign: Campaign, sampling: Sampling, has_temperature: bool) -> list[Sister]:
    """From a fit to all the cells, the held-out ones too. It is only shown, and makes no model."""
    parts = [part for part, role in campaign.parts.items() if role]
    if len({part.test.cell for part in parts}) < 2:
        return []
    tests, sheet = campaign.sample(parts), DataSheet(campaign.settings.chemistry)
    return identified(tests, campaign.capacity_ah, sheet, sampling, has_temperature)[1].sisters
