"""Load a model of any format. An older one is upgraded in memory, and its files are untouched."""

from pathlib import Path

from pydantic import BaseModel
from safetensors import SafetensorError
from safetensors.numpy import load_file

from socpipe.errors import SocpipeError
from socpipe.runtime.card import CARD_FILE, FORMAT, WEIGHTS_FILE, Card
from socpipe.runtime.estimator import Estimator
from socpipe.runtime.spec import Spec, StoredSpec


class _Format(BaseModel):
    format: int


class _WithSpec(BaseModel):
    spec: StoredSpec


def load_estimator(folder: Path | str) -> Estimator:
    folder = Path(folder)
    try:
        text = (folder / CARD_FILE).read_bytes()
        if (found := _Format.model_validate_json(text).format) > FORMAT:
            raise SocpipeError(
                f"{folder}: this model has format {found}, and this socpipe reads up to "
                f"{FORMAT}. Upgrade socpipe."
            )
        card, tables = Card.model_validate_json(text), load_file(folder / WEIGHTS_FILE)
        if found == 1:
            from socpipe.storage.migrations import format_1

            stages, values = format_1.upgraded(card, tables)
        else:
            stored = _WithSpec.model_validate_json(text).spec
            # Compiled code checks no index, so it must never see another model's tables.
            if {name: list(table.shape) for name, table in tables.items()} != stored.tables:
                raise ValueError("its tables are not those that its card names")
            stages, values = stored.stages, stored.constants | tables
        if found <= 2:
            from socpipe.storage.migrations import format_2

            stages, values = format_2.upgraded(card, stages, values)
        card = card.model_copy(update={"format": FORMAT})
        return Estimator(card, Spec.from_values(stages, values))
    except (OSError, KeyError, ValueError, SafetensorError) as error:
        raise SocpipeError(
            f"{folder}: not a whole model ({type(error).__name__}: {error}). "
            f"It needs {CARD_FILE} and {WEIGHTS_FILE} as they were saved; restore or retrain it."
        ) from None
