"""The estimators' common arguments: their help, and what stands for those of other packages."""

import inspect
import re
from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

Estimator = TypeVar("Estimator", bound=Callable[..., Any])
_ENTRY = re.compile(r"^    (\w+): .*(?:\n {8}.*)*", re.MULTILINE)
# fixest's arguments, and Stata's options, with what does their work here.
_INSTEAD = {
    **dict.fromkeys(("se", "vce"), 'Write vcov="hetero", cluster="id" or another variance.'),
    "ssc": 'convention="fixest" or "stata" chooses the small-sample factors.',
    "fixef_rm": "keep_singletons=True keeps singletons. Separated rows always go.",
    **dict.fromkeys(("fixef", "absorb"), "Write the effects in the formula, after a |."),
    **dict.fromkeys(("split", "fsplit"), "Give it to hp.fit_many."),
    **dict.fromkeys(
        ("nthreads", "glm_iter", "glm_tol", "fixef_iter", "fixef_tol", "tolerance", "maxiter"),
        "Numerical settings go in solver=hp.Solver(...).",
    ),
    **dict.fromkeys(
        ("lean", "mem_clean", "notes", "warn", "verbose", "combine_quick"), "Leave it out."
    ),
    "family": "hp.pml takes a family, and hp.ols and hp.negbin fit the others.",
}


def explaining_keywords(estimator: Estimator) -> Estimator:
    """Add to Python's refusal of an unknown keyword the nearest thing that works."""
    known = list(inspect.signature(estimator).parameters)

    @wraps(estimator)
    def checked(*arguments: object, **keywords: object) -> object:
        if name := next((name for name in keywords if name not in known), None):
            near = get_close_matches(name, known, 1)
            guess = f"Did you mean {near[0]}=?" if near else f"It takes {', '.join(known)}."
            remedy = _INSTEAD.get(name.replace(".", "_"), guess)
            raise TypeError(f"{estimator.__name__}() has no argument {name!r}. {remedy}")
        return estimator(*arguments, **keywords)

    return cast(Estimator, checked)


def sharing_arguments(source: Callable[..., Any]) -> Callable[[Estimator], Estimator]:
    """Complete an estimator's docstring from `source`'s, and explain unknown keywords."""
    shared = {entry[1]: entry[0] for entry in _ENTRY.finditer(inspect.getdoc(source) or "")}

    def complete(estimator: Estimator) -> Estimator:
        text, has_errors, errors = (inspect.getdoc(estimator) or "").partition("\n\nRaises:")
        head, _, own = text.partition("\n\nArgs:")
        entries = shared | {entry[1]: entry[0] for entry in _ENTRY.finditer(own)}
        listed = [entries.get(name, "") for name in inspect.signature(estimator).parameters]
        estimator.__doc__ = "\n".join([f"{head}\n\nArgs:", *listed]) + has_errors + errors
        return explaining_keywords(estimator)

    return complete
