"""The `[search]` table: how `socpipe search` looks for an estimator's best settings."""

from typing import Annotated, Literal

from pydantic import Field, JsonValue, PositiveFloat, PositiveInt

from socpipe.settings.section import Section

Method = Literal["bayesian", "sweep", "grid"]
Values = dict[str, Annotated[list[JsonValue], Field(min_length=1)]]


class SearchSettings(Section):
    folds: int = Field(5, ge=2, description="Cross-validate on this many groups of whole tests.")
    trials: PositiveInt | None = Field(
        None, description="The most settings to try. Otherwise 30, or a whole sweep or grid."
    )
    minutes: PositiveFloat | None = Field(None, description="Start no trial after this long.")
    parallel_trials: PositiveInt = Field(
        1, description="Trials under way at once. Raise it if Dask has more workers than folds."
    )
    method: Method | None = Field(
        None, description="bayesian, sweep or grid. Otherwise sweep for gru and grid for fnn."
    )
    values: dict[str, Values] = Field(
        {}, description="Values to try in place of ours, such as { fnn = { units = [8, 32] } }."
    )
