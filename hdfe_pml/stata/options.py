"""The options after the comma."""

from dataclasses import dataclass, replace
from typing import Any

from hdfe_pml.errors import SpecificationError
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.stata.syntax import abbreviates, options_in, split_outside

_WITH_ARGUMENT = (
    *("Absorb", "VCE", "CLuster", "Exposure", "OFFset", "SEParation", "D", "TOLerance"),
    *("ITOLerance", "MAXITerations", "GUESS", "TAGSEP", "ZVARname", "Level"),
)
_FLAGS = ("NOAbsorb", "KEEPSINgletons", "D", "EForm", "IRr", "NOCONstant", "Robust", "SAVEFE")
_DISPLAY_WITH_ARGUMENT = ("Verbose", "CFORMAT", "PFORMAT", "SFORMAT", "FVWRAP", "FVWRAPON")
_DISPLAY_FLAGS = (
    *("NOLOg", "LOg", "NOHEADer", "NOTABle", "NOFOOTnote", "NOOMITted", "OMITted", "VSQUISH"),
    *("NOEMPTYcells", "EMPTYcells", "BASElevels", "ALLBASElevels", "NOFVLABel", "NOLSTRETCH"),
    *("NOCI", "NOPValues", "NOWARN", "COEFLegend", "SELEGEND", "NOCNSReport", "FVLABel"),
    *("LSTRETCH", "NOBASElevels", "NOALLBASElevels", "TIMEit", "R2"),
)
_TUNING = (
    *("ACCELeration", "TRAnsform", "TECHnique", "PRUNE", "NOPRUNE", "POOLsize", "COMPACT", "RRE"),
    *("PRECONDITIONer", "FASTREGress", "ITERATE", "DOFadjustments", "ACCEL_START", "MIN_OK"),
    *("STANDARDIZE_DATA", "USE_EXACT_SOLVER", "USE_EXACT_PARTIAL", "USE_HEURISTIC_TOL", "MU_TOL"),
    *("START_INNER_TOL", "USE_STEP_HALVING", "STEP_HALVING_MEMORY", "MAX_STEP_HALVING"),
    *("SIMPLEX_TOL", "SIMPLEX_MAXITER", "RELU_TOL", "RELU_ZERO_TOL", "RELU_MAXITER"),
    *("RELU_STRICT", "RELU_ACCELERATE"),
)
_SEPARATION_WORDS = {
    **dict.fromkeys(("", "auto", "on", "standard"), "exact"),
    **dict.fromkeys(("no", "off"), "none"),
    "full": "all",
}
_SOLVER_FIELDS = {
    "tolerance": "tolerance",
    "itolerance": "inner_tolerance",
    "maxiterations": "max_iterations",
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the options ask for. Variables are still text."""

    absorb: str | None
    save_effects: bool
    cluster: str | None
    offset: str | None
    exposure: str | None
    separation: str
    keep_singletons: bool
    start: str | None  # the variable in guess()
    d: str | None
    tagsep: str | None
    zvarname: str | None
    irr: bool
    level: float
    numerical: dict[str, float]
    notes: tuple[str, ...]

    def solver(self, given: Solver) -> Solver:
        """The caller's solver, with the line's tolerances and iteration cap."""
        changes: dict[str, Any] = {}
        for option, value in self.numerical.items():
            name = _SOLVER_FIELDS[option]
            if getattr(given, name) not in (getattr(Solver(), name), value):
                raise SpecificationError(
                    f"{option}({value:g}) conflicts with the solver's {name}. Give one of them."
                )
            changes[name] = int(value) if value >= 1 and value.is_integer() else value
        return replace(given, **changes)


def parse_options(text: str, has_macros: bool) -> Options:
    """Raises `SpecificationError` on any option that would not be honoured."""
    given, display, tuning = _spelt_out(text, has_macros)
    for pair in (("absorb", "noabsorb"), ("offset", "exposure")):
        if set(pair) <= given.keys():
            raise SpecificationError(f"Give {pair[0]} or {pair[1]}, not both.")
    absorb, saves = _absorb(given)
    cluster, notes = _variance(given)
    start = _start(given.get("guess", "simple"))
    if "guess" in given:
        notes.append(
            f"guess({given['guess']}) was not used: the solver chooses its own starting values, "
            "and the estimates do not depend on them."
        )
    if "noconstant" in given:
        notes.append("noconstant has no effect, as in ppmlhdfe.")
    if tuning:
        notes.append(
            f"These options tune Stata's own solver or its count of degrees of freedom, and were "
            f"not used: {', '.join(tuning)}. The estimates and errors do not depend on them."
        )
    if display:
        notes.append(f"These options only change what Stata prints: {', '.join(display)}.")
    level = _number("level", given.get("level", "95"))
    if not 10 <= level <= 99.99:
        raise SpecificationError(f"level({level:g}) must be a percentage from 10 to 99.99.")
    separation = given.get("separation", "")
    separation = _SEPARATION_WORDS.get(separation, separation)
    return Options(
        absorb=absorb,
        save_effects=saves,
        cluster=cluster,
        offset=given.get("offset"),
        exposure=given.get("exposure"),
        separation="exact" if abbreviates(separation, "DEFault") else separation,
        keep_singletons="keepsingletons" in given,
        start=start,
        d=given["d"] or "_ppmlhdfe_d" if "d" in given else None,
        tagsep=given.get("tagsep"),
        zvarname=given.get("zvarname"),
        irr="irr" in given or "eform" in given,
        level=round(level / 100, 12),
        numerical={name: _number(name, given[name]) for name in _SOLVER_FIELDS if name in given},
        notes=tuple(notes),
    )


def _spelt_out(text: str, has_macros: bool) -> tuple[dict[str, str], list[str], list[str]]:
    """Arguments by full name, and the options that only concern Stata's display or its solver."""
    given: dict[str, str] = {}
    display, tuning = [], []
    for whole, typed, given_argument in options_in(text):
        has_argument, argument = given_argument is not None, given_argument or ""
        if _full_name(typed, _TUNING):
            tuning.append(whole)
            continue
        if _full_name(typed, _DISPLAY_WITH_ARGUMENT if has_argument else _DISPLAY_FLAGS):
            display.append(whole)
            continue
        name = _full_name(typed, _WITH_ARGUMENT if has_argument else _FLAGS)
        if name is None:
            if other := _full_name(typed, _FLAGS if has_argument else _WITH_ARGUMENT):
                usage = f"takes no argument. Write {other}" if has_argument else "needs an argument"
                raise SpecificationError(f"The option {other} {usage}.")
            known = ", ".join(dict.fromkeys(name.lower() for name in _WITH_ARGUMENT + _FLAGS))
            raise SpecificationError(f"The option {whole!r} is not supported. These are: {known}.")
        if name in given:
            raise SpecificationError(f"The option {name} is given twice. Give it once.")
        if has_argument and not argument and name not in ("d", "separation"):
            if has_macros:  # one that was defined as empty switches the option off
                continue
            raise SpecificationError(f"The option {name}() is empty. Fill it in or remove it.")
        given[name] = argument
    return given, display, tuning


def _full_name(typed: str, spellings: tuple[str, ...]) -> str | None:
    return next((name.lower() for name in spellings if abbreviates(typed, name)), None)


def _absorb(given: dict[str, str]) -> tuple[str | None, bool]:
    if "absorb" not in given:
        if "savefe" in given:
            raise SpecificationError("savefe has no effects to save. Add absorb().")
        return None, False
    terms, *rest = split_outside(given["absorb"], ",")
    suboptions = " ".join(rest).split()
    for word in suboptions:
        if not abbreviates(word, "SAVEfe"):
            raise SpecificationError(
                f"In absorb(), {word!r} after a comma is not supported. Only savefe is; separate "
                "effects with spaces."
            )
    return terms, bool(suboptions) or "savefe" in given


def _variance(given: dict[str, str]) -> tuple[str | None, list[str]]:
    kind, _, terms = given.get("vce", "robust").partition(" ")
    if abbreviates(kind, "CLuster"):
        if "cluster" in given:
            raise SpecificationError("Give cluster() or vce(cluster ...), not both.")
        if not terms:
            raise SpecificationError("vce(cluster) needs variables, as in vce(cluster firm).")
        return terms, []
    if not terms and abbreviates(kind, "Robust"):
        return given.get("cluster"), []
    if not terms and "cluster" not in given and _full_name(kind, ("UNadjusted", "OLS")):
        return None, [f"vce({kind}) gives robust errors, as in ppmlhdfe."]
    raise SpecificationError(
        f"vce({given['vce']}) is not supported here. Write vce(robust) or vce(cluster ...), use "
        "the bootstrap prefix, or call with_vcov on the fit for another variance."
    )


def _start(guess: str) -> str | None:
    kind, *names = guess.split()
    if kind in ("simple", "ols", "default") and not names:
        return None
    if abbreviates(kind, "VARiable") and len(names) == 1:
        return names[0]
    raise SpecificationError(f"guess({guess}) must be simple, ols, or variable and one name.")


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise SpecificationError(f"{option}({text}) must hold a number.") from None
