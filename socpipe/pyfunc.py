"""How MLflow loads a model, with no pickle. Registered models name this module, so it must stay."""

from typing import Any

from socpipe.storage.migrations.models import load_estimator


class _Model:
    def __init__(self, folder: str) -> None:
        self._estimator = load_estimator(folder)

    def predict(self, log: Any, params: object = None) -> Any:
        """A pandas frame of one log, under the standard columns, to one of its estimates."""
        return self._estimator.estimate(log).to_pandas()


def _load_pyfunc(folder: str) -> _Model:
    return _Model(folder)
