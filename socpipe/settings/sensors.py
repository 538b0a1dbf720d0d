"""`[sensors]`: the errors of the product that will run the model, and not of the cycler."""

from pydantic import Field

from socpipe.settings.section import Section


class SensorSettings(Section):
    """Offsets and gains may have either sign. Voltages are those that `step` is given."""

    current_offset_a: float = Field(0.0, ge=0, description="The largest offset of the current.")
    current_gain_pct: float = Field(0.0, ge=0, lt=50, description="Its largest gain error.")
    current_noise_a: float = Field(0.0, ge=0, description="Its RMS noise in one sample.")
    current_resolution_a: float = Field(0.0, ge=0, description="The step between its readings.")
    voltage_offset_v: float = Field(0.0, ge=0, description="The largest offset of the voltage.")
    voltage_gain_pct: float = Field(0.0, ge=0, lt=50, description="Its largest gain error.")
    voltage_noise_v: float = Field(0.0, ge=0, description="Its RMS noise in one sample.")
    voltage_resolution_v: float = Field(0.0, ge=0, description="The step between its readings.")
    wake_period_s: float = Field(0.0, ge=0, description="The time between samples under load.")

    @property
    def stated(self) -> dict[str, float]:
        return self.model_dump(exclude_defaults=True)

    def of_one_cell(self, cells_in_series: int) -> "SensorSettings":
        shares = {key: size / cells_in_series for key, size in self if key.endswith("_v")}
        return self.model_copy(update=shares)
