"""Prefect events, for triggers and for a user's own notifications."""

from typing import Literal

from prefect.events import emit_event

from socpipe.storage import Workspace

EventName = Literal[
    "socpipe.tests.arrived",
    "socpipe.log.quarantined",
    "socpipe.test.drifted",
    "socpipe.model.promoted",
]


def announce(event: EventName, workspace: Workspace, **payload: object) -> None:
    resource = {
        "prefect.resource.id": f"socpipe.workspace.{workspace.name}",
        "prefect.resource.name": workspace.name,
    }
    emit_event(event, resource, payload={"workspace": str(workspace.root), **payload})
