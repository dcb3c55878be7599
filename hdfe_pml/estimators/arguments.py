"""What the estimators' common arguments mean, so that each one's help stands alone."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Estimator = TypeVar("Estimator", bound=Callable[..., Any])
_ENTRY = re.compile(r"^    (\w+): .*(?:\n {8}.*)*", re.MULTILINE)


def sharing_arguments(source: Callable[..., Any]) -> Callable[[Estimator], Estimator]:
    """Add the entries of `source`'s docstring for the arguments that an estimator's lacks."""
    shared = {entry[1]: entry[0] for entry in _ENTRY.finditer(inspect.getdoc(source) or "")}

    def complete(estimator: Estimator) -> Estimator:
        text, has_errors, errors = (inspect.getdoc(estimator) or "").partition("\n\nRaises:")
        head, _, own = text.partition("\n\nArgs:")
        entries = shared | {entry[1]: entry[0] for entry in _ENTRY.finditer(own)}
        listed = [entries.get(name, "") for name in inspect.signature(estimator).parameters]
        estimator.__doc__ = "\n".join([f"{head}\n\nArgs:", *listed]) + has_errors + errors
        return estimator

    return complete
