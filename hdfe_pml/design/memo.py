"""Work that the models of one `fit_many` have in common."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class Memo:
    """Values by key, which nobody changes. A fit that is made alone keeps none."""

    data: object = None  # as the user gave them, then as a `Table`
    table: Any = None
    values: dict[Hashable, Any] | None = field(default=None, repr=False)
    leads: bool = False  # this model's estimates are to start the others like it

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The value kept under the key, or else the one computed now."""
        if self.values is None:
            return compute()
        return self.values[key] if key in self.values else self.values.setdefault(key, compute())


current_memo = ContextVar("memo", default=Memo())  # noqa: B039
