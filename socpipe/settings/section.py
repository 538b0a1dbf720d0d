"""The base of every table in `socpipe.toml`."""

from pathlib import PurePath
from typing import get_origin

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


class Section(BaseModel):
    """Immutable, and strict about its keys, so that a misspelt setting is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _one_text_is_a_list_of_one(cls, value: object, info: ValidationInfo) -> object:
        is_list = get_origin(cls.model_fields[str(info.field_name)].annotation) is tuple
        return (value,) if is_list and isinstance(value, str | PurePath) else value
