"""Seeded texts from the grammars of formulas and of Stata commands, some of them then garbled."""

import random
import re

import pandas as pd

from tests.panels import random_panel

COMMON = {
    "number": ["0", "1", "2", "3", "-1", "0.5", "1e308", "2000", "99999999999999999999"],
    "column": ["x1", "x2", "u", "w", "c", "d", "m", "word", "day", "t", "flag"],
    "id": ["a", "b", "c", "g", "word", "day", "m", "flag"],
    "string": ['"lo"', '""', '"2020-01-05"', '"(a*)*b"', '"é"'],
    "relation": ["==", "!=", "<", ">=", "&", "|", "+", "*", "/", "^", "-"],
}
FORMULA = COMMON | {
    "start": ["<outcome> ~ <terms>", "<outcome> ~ <terms> | <effects>", "y ~ <terms> | <effects>"],
    "outcome": ["y", "y", "y", "I(<code>)", "l(y)", "c(y, w)"],
    "terms": ["<term>", "<term>", "<term> + <terms>", "<term> - 1", "csw0(<term>, <term>)"],
    "term": [
        *("<column>", "<call>", "<call>", "<term>:<term>", "<term>*<term>", "(<terms>)^<number>"),
        *("i(<id>)", "i(<id>, <argument>)", "i(<id>, <argument>, <argument>)", "offset(<code>)"),
        *("l(<column>, <levels>)", "{<code>}", "poly(<column>, <number>)"),
    ],
    "call": [
        *("I(<code>)", "log(<code>)", "factor(<code>)", "as.numeric(<code>)", "C(<code>)"),
        *("ifelse(<code>, <code>, <code>)", "d(<code>)", "f(<code>, <number>)", "is.na(<code>)"),
        *("relevel(factor(<id>), <levels>)", "pmin(<code>, <code>)", "scale(<code>)"),
    ],
    "code": [
        *("<column>", "<column>", "<column>", "gdp.o", "<number>", "<string>", "TRUE", "<call>"),
        *("<code> <relation> <code>", "!<code>", "(<code>)", "<column> %in% <levels>"),
    ],
    "argument": [
        *("<code>", "i.<id>", "<levels>", "ref = <levels>", "keep = <levels>", "ref2 = <levels>"),
        *("bin = <levels>", "bin = list(z = <levels>)", 'bin = "bin::<number>"'),
    ],
    "levels": ["<number>", "<string>", "<number>:<number>", "c(<levels>, <levels>)", "c()", "TRUE"],
    "effects": ["<effect>", "<effect> + <effects>", "sw(<effect>, <effect>)"],
    "effect": ["<id>", "<id>", "<id>^<id>", "<id>[<column>]", "<id>[[<column>]]", "factor(<id>)"],
    "vcov": ["~<id>", "~<id> + <id>", "NW(<number>) ~ <id> + t", "DK", "conley(<number>) ~ u + w"],
}
STATA = COMMON | {
    "start": ["<lines><prefix>ppmlhdfe y <list> <qualifier>, <options>", "y <list> <qualifier>"],
    "lines": ["", "", "local z <list>\n<lines>", "global z = <code>\n<lines>", "#delimit ;\n"],
    "prefix": ["", "", "", "qui ", "eststo m: ", "bootstrap, reps(2) <option>: ", "by c: "],
    "list": ["<term>", "<term>", "<term> <list>"],
    "term": [
        *("<column>", "<column>", "<operator>.<id>", "<term>#<term>", "<term>##<term>", "(<list>)"),
        *("c.<column>", "x*", "x1-t", "`z'", "$z", "${<term>}", "`=<code>'"),
    ],
    "operator": ["i", "ib<number>", "<number>b", "<number>", "L", "L(0/<number>)", "D", "ibn"],
    "qualifier": ["", "", "if <code>", "if <code>", "in <number>/<number>", "[pw=<code>]"],
    "code": [
        *("<column>", "<column>", "<number>", "<string>", "<code> <relation> <code>", "!<code>"),
        *("<function>(<code>)", "<function>(<code>, <code>)", "<function>(<code>, <code>, <code>)"),
        *("td(01jan<number>)", "tm(2020m<number>)", "<number>.c", ".", "_n"),
    ],
    "function": [
        "year",
        "mdy",
        "regexm",
        "inlist",
        "mi",
        "dofm",
        "cond",
        "substr",
        "inrange",
        "ym",
    ],
    "options": ["<option>", "<option> <options>"],
    "option": [
        *("a(<list>)", 'absorb("<id>")', "cl(<list>)", "vce(cl <id>)", "exposure(<column>)", "irr"),
        *("sep(<string>)", "accel(sd)", "tol(<number>)", "level(<number>)", "maxit(<number>)", "d"),
    ],
}


def text_from(grammar, symbol, rng, depth=0):
    choices = grammar[symbol]
    chosen = rng.choice(choices if depth < 6 else choices[:1])
    return re.sub(r"<([a-z]+)>", lambda m: text_from(grammar, m[1], rng, depth + 1), chosen)


def garbled(text, rng):
    if rng.random() < 0.8:
        return text
    at = rng.randrange(len(text))
    return text[:at] + rng.choice([*"()[]`'\"~|,.:#$%!\\\n\0", ""]) + text[at + rng.randrange(3) :]


def formula_call(seed):
    rng, options = random.Random(seed), {"panel_id": "g + wave"}
    for name in "weights", "offset", "subset", "vcov":
        if rng.random() < 0.1:
            options[name] = garbled(
                text_from(FORMULA, "vcov" if name == "vcov" else "code", rng), rng
            )
    return garbled(text_from(FORMULA, "start", rng), rng), options


def stata_call(seed):
    rng = random.Random(seed)
    options = {"macros": {"z": "x1"}, "panel": "g", "time": "wave"}
    return garbled(text_from(STATA, "start", rng), rng), options


def frame():
    panel = random_panel(0, rows=150)
    return panel.assign(
        m=panel["n"].mask(panel["d"] == 0),
        word=panel["c"].map({0: "lo", 1: "mid"}),
        day=pd.Timestamp("2020") + pd.to_timedelta(panel["h"], "D"),
        flag=panel["u"] > 0,
        wave=panel.groupby("g").cumcount(),
        **{"gdp.o": panel["w"]},
    )
