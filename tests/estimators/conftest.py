from functools import cache

import pytest

from socpipe.settings import Settings
from socpipe.training.fitting import fit_estimator
from tests.estimators.simulated import QUICK, training_data


@pytest.fixture(scope="session")
def fitted():
    """Each estimator by name, fitted once and briefly on simulated tests."""

    @cache
    def fit(name):
        bases = {"gru": fit("gru")} if name == "fused" else None
        return fit_estimator(name, training_data(), Settings(**QUICK), fitted=bases)

    return fit
