"""What the user asked for, in terms of column names."""

from collections.abc import Iterable
from dataclasses import dataclass

from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.panels import Panel
from hdfe_pml.design.regressors import Regressors
from hdfe_pml.errors import SpecificationError, require_choice


@dataclass(frozen=True)
class Effect:
    """An intercept, slopes, or both, for each combination of some id columns."""

    ids: tuple[str, ...]
    slopes: tuple[str, ...] = ()
    intercept: bool = True

    @property
    def name(self) -> str:
        """As in a formula, without the slopes."""
        return "^".join(self.ids)

    @property
    def term_names(self) -> list[str]:
        """One name for each set of coefficients."""
        return [self.name] * self.intercept + [f"{self.name}[[{slope}]]" for slope in self.slopes]


CONSTANT = Effect(ids=())


def merge_effects(effects: Iterable[Effect]) -> tuple[Effect, ...]:
    """One effect for each set of ids, so that `firm + firm[[t]]` is `firm[t]`."""
    merged: dict[frozenset[str], Effect] = {}
    for effect in effects:
        earlier = merged.get(frozenset(effect.ids), effect)
        slopes = tuple(dict.fromkeys(earlier.slopes + effect.slopes))
        intercept = earlier.intercept or effect.intercept
        merged[frozenset(effect.ids)] = Effect(earlier.ids, slopes, intercept)
    return tuple(merged.values())


@dataclass(frozen=True, kw_only=True)
class Model:
    """The roles of a table's columns."""

    text: str
    outcome: Expression
    regressors: Regressors
    effects: tuple[Effect, ...] = ()
    wants_constant: bool = True
    weights: str | None = None
    weight_type: str = "probability"
    offset: str | None = None
    exposure: str | None = None
    subset: str | None = None  # a boolean column; rows where it is false count as missing
    computed: tuple[Expression, ...] = ()  # those of the four above that are code, and no column
    panel: Panel | None = None  # for lags
    variance_ids: tuple[str, ...] = ()  # rows that miss one of these are left out too
    market: tuple[str, ...] = ()  # ids within which the outcome is turned into shares
    total: str | None = None  # what the shares are of, if not the market's sum

    def __post_init__(self) -> None:
        require_choice("weight_type", self.weight_type, ("probability", "frequency"))
        for role in ("weights", "offset", "exposure", "total"):
            _require_column_name(role, getattr(self, role))
        if self.offset is not None and self.exposure is not None:
            raise SpecificationError(
                "Give offset or exposure, not both. To use both, add the log of the exposure to "
                "the offset column."
            )
        if self.weight_type == "frequency" and self.weights is None:
            raise SpecificationError(
                'weight_type="frequency" needs weights. Name the column that holds the counts.'
            )

    @property
    def has_intercept(self) -> bool:
        """Whether the model spans a constant, by itself or through an effect."""
        return self.wants_constant or any(effect.intercept for effect in self.effects)

    @property
    def absorbed(self) -> tuple[Effect, ...]:
        """The effects, with the constant as one more if none of them spans it."""
        if self.wants_constant and not any(effect.intercept for effect in self.effects):
            return (*self.effects, CONSTANT)
        return self.effects

    @property
    def is_frequency_weighted(self) -> bool:
        """Whether a row stands for as many rows as its weight."""
        return self.weight_type == "frequency"

    @property
    def ids(self) -> list[str]:
        """The columns used as identifiers."""
        of_effects = [name for effect in self.effects for name in effect.ids]
        return list(dict.fromkeys([*of_effects, *self.variance_ids, *self.regressors.ids]))

    def role(self, name: str) -> Expression:
        """The weights, offset, exposure or subset that goes by this name."""
        return next((e for e in self.computed if e.text == name), Expression.of_column(name))

    @property
    def offsets(self) -> list[Expression]:
        """The offset or the exposure, if there is one."""
        return [self.role(name) for name in (self.offset, self.exposure) if name is not None]

    @property
    def numbers(self) -> list[str]:
        """The columns that must be numeric."""
        slopes = [name for effect in self.effects for name in effect.slopes]
        roles = [
            self.role(name).column for name in (self.weights, self.offset, self.exposure) if name
        ]
        names = [self.outcome.column, *roles, self.total, *slopes]
        return list(dict.fromkeys(name for name in names if name is not None))

    @property
    def expressions(self) -> list[Expression]:
        """All that a row needs a value of, which the subset is not."""
        names = [
            *self.ids,
            *self.numbers,
            *([] if self.regressors.expressions else self.regressors.variables),
        ]
        computed = [e for e in self.computed if e.text != self.subset]
        return [
            self.outcome,
            *self.regressors.expressions,
            *computed,
            *map(Expression.of_column, names),
        ]

    @property
    def columns(self) -> list[str]:
        """Every column used."""
        names = [*self.outcome.variables, *self.regressors.variables, *self.ids, *self.numbers]
        names += [name for expression in self.computed for name in expression.variables]
        names += [] if self.subset is None else self.role(self.subset).variables
        return list(dict.fromkeys(names))

    @property
    def labels(self) -> list[str]:
        """The columns to read from a file as they are written."""
        code = [*self.regressors.expressions, *self.computed]
        return [*self.ids, *(name for expression in code for name in expression.compared_with_text)]


def _require_column_name(role: str, value: object) -> None:
    if value is not None and not isinstance(value, str):
        raise SpecificationError(
            f"{role} must be the name of a column or an expression, not a {type(value).__name__}. "
            "Add the values to the data as a column."
        )
