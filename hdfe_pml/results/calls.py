"""The public call that made a fit, which a pickle repeats."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import hdfe_pml
from hdfe_pml.design.tables import Table
from hdfe_pml.errors import SpecificationError


@dataclass(frozen=True)
class Call:
    """An estimator's name, its data, and its other arguments."""

    estimator: str
    table: Table
    arguments: dict[str, Any]

    def repeated(self, **changes: object) -> Any:
        """The fit with some other arguments."""
        return getattr(hdfe_pml, self.estimator)(data=self.table, **self.arguments | changes)

    @classmethod
    def of(cls, estimator: str, parameters: Mapping[str, Any]) -> "Call":
        """From an estimator's `locals()`, before it has made any of its own."""
        model = parameters.get("formula", parameters.get("command"))
        if not isinstance(model, str):
            raise SpecificationError(
                f"The model must be a string, not a {type(model).__name__}. It comes first, and "
                "the data second."
            )
        copies = {key: list(v) if isinstance(v, list) else v for key, v in parameters.items()}
        return cls(estimator, Table.of(copies.pop("data")), copies)
