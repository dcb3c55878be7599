"""How terms of ids relate to each other on a fit's rows, whatever their columns are called."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers
from hdfe_pml.design.indicators import level_text
from hdfe_pml.variance.covariance import Ids
from hdfe_pml.variance.scores import Scores


def country_codes(scores: Scores, pair: Ids, purpose: str) -> tuple[Integers, Integers, pd.Index]:
    """For each row's two sides, their places among one sorted set of labels."""
    (first, ours), (second, theirs) = (scores.row_labels(name, purpose) for name in pair)
    labels = np.concatenate([ours.astype(object), theirs.astype(object)])
    if len({isinstance(label, str) for label in labels}) > 1:  # 7 on one side, "7" on the other
        labels = np.array(list(map(level_text, labels)), object)
    codes, countries = pd.factorize(labels, sort=True)
    return codes[first], codes[len(ours) + second], pd.Index(countries)


def is_nested(scores: Scores, inner: Ids, outer: Ids) -> bool:
    """Whether rows that share the first ids share the second."""
    both = tuple(dict.fromkeys(inner + outer))
    return both == inner or bool(
        scores.row_codes(inner, "This").max() == scores.row_codes(both, "This").max()
    )


def is_same(scores: Scores, first: Ids, second: Ids) -> bool:
    """Whether two terms join the same rows, whatever their columns."""
    return is_nested(scores, first, second) and is_nested(scores, second, first)


def absorbs_just(scores: Scores, terms: Sequence[Ids]) -> bool:
    """Whether the effects are intercepts for these terms, and nothing else."""
    effects = scores.estimation.dataset.model.effects
    same = np.array([[not e.slopes and is_same(scores, e.ids, t) for t in terms] for e in effects])
    return bool(effects) and bool(same.any(axis=0).all() and same.any(axis=1).all())
