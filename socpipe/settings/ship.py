"""The table `[ship]`: what a model must achieve on the held-out tests to be fit to ship."""

from pydantic import Field

from socpipe.settings.section import Section


class ShipSettings(Section):
    max_rmse_pct: float = Field(3.0, gt=0, description="The highest RMSE, in points of SoC.")
    max_group_rmse_pct: float = Field(
        5.0, gt=0, description="The highest RMSE at any one temperature, and in any one phase."
    )
    max_stressed_rmse_pct: float = Field(
        10.0, gt=0, description="The highest RMSE of each long run, and of the stress cases' mean."
    )
    min_coverage: float = Field(
        0.8, ge=0, le=1, description="The least share of time that the 95% interval must cover."
    )
    negligible_rmse_pct: float = Field(
        0.5, ge=0, description="Coverage is not judged while the RMSE is below this."
    )
