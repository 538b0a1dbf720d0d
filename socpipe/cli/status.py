"""`socpipe status`."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.cli.options import DEFAULT_WORKSPACE, JsonOption, WorkspaceOption
from socpipe.cli.output import print_json
from socpipe.cli.tables import print_table
from socpipe.errors import SocpipeError

if TYPE_CHECKING:
    from socpipe.pipeline.status import Status
    from socpipe.storage.models import Lineage

_MOST_LINES = 12


def status(
    model: Annotated[
        str | None, typer.Argument(help="Show this model's lineage, back to its raw files' hashes.")
    ] = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Check the lake against its hashes too.")
    ] = False,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Show the logs, models, scores and champion of a workspace. Exit 1 if a file is damaged."""
    from socpipe.pipeline.status import status_of
    from socpipe.storage import Workspace

    place = Workspace.open(workspace)
    if model:
        lineage = place.models.lineage(place.model_id(model))
        if as_json:
            print_json(lineage.model_dump(mode="json"))
        else:
            _show_lineage(lineage)
        place.models.check(lineage.model_id)
        return
    found = status_of(place, verify)
    if as_json:
        print_json(found.model_dump(mode="json"))
    else:
        _show_logs(found)
        _show_models(found)
    if found.damaged:
        raise SocpipeError("\n".join(found.damaged))


def _show_logs(found: "Status") -> None:
    counts = ", ".join(f"{n} {role}" for role, n in Counter(x.role for x in found.logs).items())
    facts = ", ".join(f"{key} = {value}" for key, value in found.cell.items())
    print(f"Workspace: {found.workspace}\nCell: {facts or 'not stated'}\nLogs: {counts or 'none'}")
    _some([f"{log.name} ({log.role}): {log.reason}" for log in found.logs if log.reason])
    if found.drift:
        drifted = [entry for entry in reversed(found.drift) if entry.drifted]
        print(f"Drift: in {len(drifted)} of {len(found.drift)} tests scored on arrival")
        _some(
            [
                f"{entry.scored_at:%Y-%m-%d} {entry.test}: RMSE {entry.rmse_pct:.2f} points, "
                f"coverage {entry.coverage:.0%}, {entry.outside_training_range:.0%} out of range"
                for entry in drifted
            ]
        )


def _show_models(found: "Status") -> None:
    """A table for each set of held-out tests, since scores on different tests do not compare."""
    print("Models, oldest first; scores in points of SoC:" if found.models else "Models: none")
    sets = list(dict.fromkeys(model.held_out_set for model in found.models))
    for held_out_set in sets:
        models = [model for model in found.models if model.held_out_set == held_out_set]
        if len(sets) > 1:
            heading = f"On held-out set {held_out_set}, whose scores compare with no other's:"
            print(heading if held_out_set else "Not scored:")
        print_table(
            ["id", "trained (UTC)", "on tests", "validation", "held-out RMSE", "95% covers", ""],
            [
                [
                    model.model_id,
                    f"{model.trained_at:%Y-%m-%d %H:%M}" if model.trained_at else None,
                    len(model.lineage.training) if model.lineage else None,
                    model.validation_score_pct,
                    model.rmse_pct,
                    None if model.coverage is None else f"{model.coverage:.0%}",
                    "champion" if model.champion else "",
                ]
                for model in models
            ],
        )
    for promotion in found.promotions[-1:]:
        print(f"Champion: {promotion.model_id}, since {promotion.promoted_at:%Y-%m-%d %H:%M} UTC")
        _some(promotion.reasons)
        print(f"Lineage: `socpipe status {promotion.model_id}` lists its raw files and hashes")
    if found.report:
        print(f"Report: {found.report}")


def _show_lineage(lineage: "Lineage") -> None:
    print(f"{lineage.model_id}, trained {lineage.trained_at:%Y-%m-%d %H:%M} UTC")
    for base_id in lineage.builds_on:
        print(f"Builds on {base_id}")
    print_table(
        ["role", "test", "SHA-256 of the raw file"],
        [
            [role, source.name, sha256]
            for role, sources in (
                ("training", lineage.training),
                ("validation", lineage.validation),
            )
            for source in sorted(sources, key=lambda source: source.name)
            for sha256 in source.raw_sha256
        ],
    )


def _some(lines: list[str]) -> None:
    for line in lines[:_MOST_LINES]:
        print(f"  {line}")
    if len(lines) > _MOST_LINES:
        print(f"  and {len(lines) - _MOST_LINES} more, which --json lists")
