"""The base of every record that is stored, so that each key and its type is declared once."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """A frozen record, in which a field with a default is stored only if it was given.

    That is how a key can be new, or belong to only some records, in one format version.
    """

    model_config = ConfigDict(frozen=True, defer_build=True, ser_json_inf_nan="constants")

    def with_(self, **changes: Any) -> Self:
        """Return a copy with these fields changed. Unlike `model_copy`, it validates them."""
        if unknown := changes.keys() - type(self).model_fields.keys():
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)}")
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return self.model_validate(given | changes)

    def as_json(self) -> dict[str, Any]:
        """Return the fields that were given, as values that JSON can hold."""
        return self.model_dump(mode="json", exclude_unset=True)
