"""From plain data to the objects that users hold."""

from dataclasses import fields
from typing import Any, TypeVar

_Held = TypeVar("_Held")


def held(kind: type[_Held], plain: Any, **changes: Any) -> _Held:
    """The dataclass ``plain`` as its subclass ``kind``, which adds methods and no data."""
    if isinstance(plain, kind) and not changes:
        return plain
    given = {field.name: getattr(plain, field.name) for field in fields(plain) if field.init}
    return kind(**{**given, **changes})
