"""A record as JSON: what `Fit.save` and the command line write, and `load` reads.

The first keys are for people and other programs. Those under "record" complete them for `load`.
"""

import hashlib
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hdfe_pml import __version__
from hdfe_pml.errors import DataError, HdfeError, SpecificationError
from hdfe_pml.fitting.history import Convergence, Iteration
from hdfe_pml.results.record import AbsorbedTerm, Record, Statistics
from hdfe_pml.runtime.writing import draft_of, resolved, writing
from hdfe_pml.variance.covariance import Degrees, Diagnostic, Variance

FORMAT = 1
_ROLES = ("weights", "offset", "exposure")
_SEALED = (
    *("family", "formula", *_ROLES, "convention", "coefficients", "vcov", "statistics"),
    *("absorbed", "sample", "omitted", "convergence", "record"),
)
_MOST_BASES = 50
_AS_THEY_ARE = ("outcome", "details", "terms", "estimates", "stand_ins", "levels", "display")
_OF_VARIANCE = ("label", "clusters", "notes", "remarks", "negative", "residual_degrees")


def as_document(record: Record, level: float = 0.95, irr: bool = False) -> dict[str, Any]:
    """In built-in types. `level` and `irr` shape only the list of coefficients."""
    variance, convergence, figures = record.variance, record.convergence, record.figures()
    document = {
        "version": __version__,
        "format": FORMAT,
        "family": record.family,
        "formula": record.formula,
        **record.roles,
        "variance": record.variance_label,
        "convention": record.convention,
        "level": level,
        "irr": irr,
        "coefficients": record.tidy(level, irr).reset_index().to_dict("records"),
        "vcov": variance.reported(),
        "effective_clusters": dict(zip(record.estimates, variance.effective, strict=False)),
        "statistics": {**figures, "n_clusters": variance.cluster_counts},
        "diagnostics": [line._asdict() for line in record.diagnostics],
        "absorbed": [term._asdict() for term in record.absorbed],
        "sample": record.sample,
        "omitted": record.omitted,
        "notes": record.notes,
        "convergence": {
            name: getattr(convergence, name) for name in ("iterations", "solver", "score_residual")
        },
        "record": {
            **{name: getattr(record, name) for name in (*_AS_THEY_ARE, "remarks", "warnings")},
            "variance": {name: getattr(variance, name) for name in (*_OF_VARIANCE, "floor")},
            "degrees": variance.degrees,
            "effective": variance.effective,
            "caveat": variance.caveat,
            "bias": record.bias,
            "diagnostics": [
                (name, repr(float(value)), *rest) for name, value, *rest in record.diagnostics
            ],
            "staggered": record.staggered,
            "variance_terms": record.statistics.variance_terms,
            "infinite": [name for name, value in figures.items() if value == math.inf],
            "history": convergence.history,
        },
    }
    document["record"]["levels"] = {
        name: _fit_to_share(levels, record.terms) for name, levels in record.levels.items()
    }
    plain = _built_in(document)
    return plain | {"checksum": _checksum(plain)}


def _fit_to_share(levels: tuple[str, ...], terms: tuple[str, ...]) -> tuple[str, ...]:
    """Event plots show the levels that have no coefficient, but a long list of them is data."""
    words = set(re.findall(r"[^\[\]:=#]+", "#".join(terms).replace("[T.", "[")))
    is_short = len(levels) <= len(terms) + _MOST_BASES
    return levels if is_short else tuple(level for level in levels if level in words)


def _checksum(document: Mapping[str, Any]) -> str:
    """Of the values that `load` reads, whatever the order of keys or the spelling of numbers."""
    text = json.dumps({name: document.get(name) for name in _SEALED})
    numbers = json.loads(text, parse_int=float, parse_float=lambda digits: float(digits) + 0.0)
    return hashlib.sha256(json.dumps(numbers, sort_keys=True).encode()).hexdigest()


def json_text(values: object) -> str:
    """Strict JSON, in which a number that is undefined or infinite is null."""
    return json.dumps(_built_in(values), indent=2, allow_nan=False)


def _built_in(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _built_in(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_built_in(item) for item in value]
    if not isinstance(value, str | int | float | None):  # such as a date
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save_record(record: Record, path: str | os.PathLike[str]) -> None:
    """Whole or not at all, and over nothing but earlier results."""
    _require_path(path)
    with writing(path):
        target = resolved(path)
        if target.exists() and not _may_replace(target):
            raise SpecificationError(
                f"{path} exists and does not hold results to replace. Choose another path."
            )
        with draft_of(target) as stream:
            stream.write(f"{json_text(as_document(record))}\n".encode())


def _may_replace(path: os.PathLike[str]) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.W_OK):
        return False
    with open(path, "rb") as stream:
        start = stream.read(2**16)
    return not start or bool(
        re.match(rb'\{\s*"version": "[^"]*",\s*"(format": 1,\s*")?family"', start)
    )


def _require_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f'Give a path such as "fit.json", not a {type(path).__name__}.')


def load_records(path: str | os.PathLike[str]) -> dict[str, Record]:
    """By title, which is empty unless the file has several. Reads numbers and text only."""
    _require_path(path)
    try:
        content = resolved(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if content.startswith(b"\x80"):
        raise DataError(f"{path} is a pickle. If you trust it, open it with pickle.load.")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise _damaged(path, f"it is cut short, or is not JSON ({error})") from None
    parts = document.values() if isinstance(document, dict) else ()
    if parts and all(isinstance(part, dict) and "checksum" in part for part in parts):
        return {title: from_document(part, path) for title, part in document.items()}
    return {"": from_document(document, path)}


def from_document(document: Any, source: object) -> Record:
    """The inverse of `as_document`."""
    try:
        if document.get("format", 0) > FORMAT and "version" in document:
            raise DataError(
                f"{source} was written by a newer release of hdfe_pml ({document['version']}). "
                "Upgrade to open it."
            )
        is_sealed = document.keys() & {"format", "checksum", "record"}  # unlike release 0.1.0's
        if is_sealed and document["checksum"] != _checksum(document):
            raise _damaged(source, "its values do not match its checksum")
        record = _read(document, document["record"] if is_sealed else _guess(document))
        as_document(record)  # which uses every part
    except DataError:
        raise
    except KeyError as error:
        raise _damaged(source, f"it has no {error}") from None
    except (HdfeError, ArithmeticError, AttributeError, IndexError, TypeError, ValueError):
        raise _damaged(source, "a value is not of the kind expected") from None
    return record


def _damaged(source: object, cause: str) -> DataError:
    return DataError(
        f"{source} is damaged, or is not a saved fit: {cause}. Save the fit again, with fit.save "
        "or with --output on the command line."
    )


def _read(document: Mapping[str, Any], extra: Mapping[str, Any]) -> Record:
    figures: dict[str, Any] = {
        name: math.nan if v is None else v for name, v in document["statistics"].items()
    }
    figures |= dict.fromkeys(extra["infinite"], math.inf)
    figures["variance_terms"] = _frozen(extra["variance_terms"])
    order = [line["term"] for line in document["coefficients"]]
    extra = {**extra, "estimates": {term: extra["estimates"][term] for term in order}}
    size, floor = len(extra["estimates"]), extra["variance"]["floor"]
    variance = Variance(
        np.array(document["vcov"], float).reshape(size, size),
        cluster_counts=tuple(figures["n_clusters"]),
        floor=None if floor is None else np.array(floor, float).reshape(size, size),
        degrees=extra.get("degrees") and _degrees(*extra["degrees"]),
        caveat=extra.get("caveat", ""),
        effective=_numbers(extra.get("effective", ())),
        **{name: _frozen(extra["variance"][name]) for name in _OF_VARIANCE},
    )
    history = tuple(map(Iteration._make, extra["history"]))
    passes = history[-1].passes if history else 0
    return Record(
        **{
            name: document[name]
            for name in ("family", "formula", "convention", "sample", "omitted")
        },
        **{name: _frozen(extra[name]) for name in (*_AS_THEY_ARE, "remarks", "warnings")},
        roles={role: document[role] for role in _ROLES if role in document},
        variance=variance,
        diagnostics=tuple(
            Diagnostic(name, float(value), df, *_numbers([p]))
            for name, value, df, p in extra.get("diagnostics", ())
        ),
        staggered=_frozen(extra.get("staggered", {})),
        bias={term: extra["bias"][term] for term in order} if extra.get("bias") else {},
        statistics=Statistics(
            **{name: figures[name] for name in Statistics._fields if name in figures}
        ),
        absorbed=tuple(AbsorbedTerm(**term) for term in document["absorbed"]),
        convergence=Convergence(**document["convergence"], passes=passes, history=history),
    )


def _numbers(values: Sequence[float | None]) -> tuple[float, ...]:
    return tuple(np.array(values, float).tolist())


def _degrees(each: Sequence[float | None], is_exact: bool, *moments: object) -> Degrees:
    return Degrees(_numbers(each), is_exact, *(m and np.array(m, float) for m in moments))  # type: ignore[arg-type]


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _guess(document: Mapping[str, Any]) -> dict[str, Any]:
    """What is missing from the JSON of release 0.1.0's command line, as far as the rest tells."""
    scale = math.log if document["irr"] else float
    estimates = {line["term"]: scale(line["estimate"]) for line in document["coefficients"]}
    label = document["variance"].removesuffix(", with fixest's factors")
    cautions = [note for note in document["notes"] if not note.startswith(("Dropped", "Omitted"))]
    model = document["formula"].removeprefix("ppmlhdfe ")
    sides = re.split("~(?![=(])", model)  # those are Stata's "not"
    return dict.fromkeys(("details", "stand_ins", "infinite", "history"), ()) | {
        "outcome": sides[0].strip() if len(sides) > 1 else model.split()[0],
        "terms": [*estimates, *document["omitted"]],
        "estimates": estimates,
        "levels": {},
        "display": None,
        "remarks": [note for note in document["notes"] if note not in cautions],
        "warnings": cautions,
        "variance": dict.fromkeys(_OF_VARIANCE, ())
        | {"label": label, "floor": None, "residual_degrees": None},
        "variance_terms": None,
    }
