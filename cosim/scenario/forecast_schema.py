"""The [forecast] table: what the controller is told about the steps ahead."""

from typing import Literal, Self

from pydantic import Field, model_validator

from cosim.scenario.profile_schema import NamedProfiles, Profile, ProfileSources
from cosim.scenario.section import InputFile


class ForecastSection(ProfileSources):
    method: Literal["perfect", "persistence", "previous_day", "noise", "file"] = "perfect"
    seed: int = Field(0, ge=0, description="of the noise")
    load_error: float = Field(0.05, ge=0, le=1, description="relative, an hour ahead")
    solar_error: float = Field(0.2, ge=0, le=1, description="relative, an hour ahead")
    file: InputFile | None = Field(None, description="laid out like the profiles' own files")
    load: Profile | None = Field(None, description="the forecast of profiles.load")
    solar: Profile | None = Field(None, description="the forecast of profiles.solar")
    loads: NamedProfiles = Field({}, description="the forecasts of profiles.loads")
    pvs: NamedProfiles = Field({}, description="the forecasts of profiles.pvs")
    price: Profile | None = Field(None, description="the forecast of profiles.price")
    export_price: Profile | None = Field(None, description="the forecast of profiles.export_price")

    @model_validator(mode="after")
    def _file_method_has_data(self) -> Self:
        has_data = bool(self.file or list(self.each()))
        self._default("method", "file" if has_data else "perfect")
        if self.method == "file" and not has_data:
            raise ValueError('method "file" needs forecast.file, forecast.load or forecast.solar')
        return self
