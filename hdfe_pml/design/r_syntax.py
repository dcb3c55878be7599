"""R's spellings inside a formula's calls, as Python that a parser can read."""

import ast
import re
from collections.abc import Callable, Hashable, Sequence

from hdfe_pml.errors import SpecificationError

LAGS = ("l", "f", "d")
LONGEST_RANGE = 10_000
QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""  # a name in backticks, or a string
_WHOLE = r"\(\s*-?\d+\s*\)|\d+"
_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]*`)|(?P<string>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|"""
    r"(?P<name>[^\W\d]\w*(?:\.\w+)*)|"
    rf"(?P<range>(?:-?\d+|{_WHOLE})\s*:\s*(?:-?\d+|{_WHOLE})(?![\w.]))|"
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\w*)|(?P<sign>%in%|%/%|%%|!=|\S)"
)
# `a %in% b` is written `a @ _among @ b` until `with_r_operators` makes it a call.
_INFIX = {"%in%": "_among", "%%": "_modulo", "%/%": "_quotient"}
_SIGNS = {"^": "**", "&": " and ", "|": " or "} | {k: f"@ {v} @" for k, v in _INFIX.items()}
_WORDS = {"TRUE": "True", "FALSE": "False"}
_CONSTANTS = {"T": "TRUE", "F": "FALSE", "NA": "np.nan"}
_DOTTED_FUNCTIONS = {"as.factor": "factor", "as.numeric": "as_numeric", "as.double": "as_numeric"}
_DOTTED_FUNCTIONS |= {"as.integer": "as_integer", "is.na": "is_na"}
_NEAREST = {name: f"x.{name}()" for name in ("mean", "median")} | {
    "sd": "x.std()",
    "quantile": "x.quantile(0.9)",
    "between": "x >= 1 & x <= 5",
    "seq": "c(1, 3, 5) or 1:5",
    "grepl": "x.str.contains('A')",
    "as.Date": "the date alone, as in day >= '2004-01-01'",
    "lag": "l(x, 1), with panel_id=",
    "lead": "f(x, 1), with panel_id=",
}
_MODULES, _ACCESSORS = ("np", "contr"), ("dt", "str", "cat", "values", "array", "index", "shape")


def as_python(text: str, stand_in: Callable[[str], str]) -> str:
    """`stand_in` gives a Python name for a column, a dotted name, or a lag such as `l(x)`."""
    pieces: list[str] = []
    opened: list[str] = []  # the brackets, with "!" for one that a negation has opened
    position, previous = 0, "("
    while match := _TOKEN.search(text, position):
        pieces.append(text[position : match.start()])
        kind, token, position = match.lastgroup, match[0], match.end()
        follows_value = previous[-1] in ")]`'\"." or previous[-1].isalnum() or previous[-1] == "_"
        is_called = text[position:].lstrip().startswith("(")
        if kind == "range" and (follows_value or opened[-1:] in (["["], ["{"])):
            kind, token = "sign", re.match(r"\d+|.", token)[0]  # type: ignore[index]
            position = match.start() + len(token)
        while token in (")", "]", ",", "&", "|") and opened[-1:] == ["!"]:
            pieces.append(")" * len(opened.pop()))
        written = _SIGNS.get(token, token)
        if kind == "quoted" or (kind == "string" and re.match(r"\s*=(?!=)", text[position:])):
            written = f" {stand_in(token[1:-1])} "
        elif kind == "name" and token in LAGS and is_called and previous != ".":
            position = call_end(text, position)
            token = text[match.start() : position]
            written = f" {stand_in(standard_spacing(token))} "
        elif kind == "name" and previous != ".":
            written = _name(token, is_called, stand_in)
        elif kind == "range":
            written = str(whole_range(token))
        elif kind == "number" and re.fullmatch(r"\d+L", token):
            written = token[:-1]
        elif token == "!":  # it takes in comparisons, and stops at & and |
            written = "(not "
        if token in ("(", "[", "{", "!"):
            opened.append(token)
        elif token in (")", "]", "}") and opened:
            opened.pop()
        pieces.append(written)
        previous = "(" if token in ("and", "or", "not", "in") else token
    return "".join(pieces) + ")" * opened.count("!")


def _name(token: str, is_called: bool, stand_in: Callable[[str], str]) -> str:
    """A dot joins the parts of a column's name, up to a method or one of pandas's accessors."""
    if is_called and token in _NEAREST:
        raise SpecificationError(f"{token}() is not supported. Write {_NEAREST[token]}.")
    parts = token.split(".")
    if len(parts) == 1 or (parts[0] in _MODULES) or (is_called and token in _DOTTED_FUNCTIONS):
        return _DOTTED_FUNCTIONS.get(token) or _WORDS.get(token, token)
    ends = [at for at, part in enumerate(parts) if at and part in _ACCESSORS and parts[0] != "i"]
    end = min([*ends, len(parts) - is_called])
    return token if end == 1 else ".".join([f" {stand_in('.'.join(parts[:end]))}", *parts[end:]])


def disambiguated(text: str, names: Sequence[Hashable]) -> str:
    """With what only the data's `names` can settle: `price.index`, and R's `T`, `F` and `NA`."""
    folded = {str(name).lower() for name in names}

    def settled(match: re.Match[str]) -> str:
        token, before, after = (
            match[0],
            text[: match.start()].rstrip(),
            text[match.end() :].lstrip(),
        )
        if match.lastgroup != "name" or before.endswith(".") or after.startswith("("):
            return token
        if set(token.split(".")[1:]) & set(_ACCESSORS) and token.lower() in folded:
            return f"`{token}`"
        if token.endswith(".size") and token.lower() not in folded and token[:-5] in names:
            return f"({token[:-5]}).size"
        is_choice = "ifelse(" in before and before.endswith(",") and after[:1] in (",", ")")
        # Nothing equals NA, and only a number is larger than something.
        is_value = token != "NA" and re.search(r"(?<![<>])=$", before)
        if token not in _CONSTANTS or token in names or not (is_choice or is_value):
            return token
        if re.search(r"\w\s*=$", before) is None and token.lower() in folded:
            raise SpecificationError(
                f"In {text!r}, {token} could be R's constant or a column in another letter case. "
                f"Write {_CONSTANTS[token]}, or the column's name as the data spell it."
            )
        return _CONSTANTS[token]

    return _TOKEN.sub(settled, text) if names else text


def is_lag(text: str) -> bool:
    """Whether it has the form of a lag, a lead or a difference."""
    return text[:1] in LAGS and re.fullmatch(r"(?s).\(.*\)", text) is not None


def call_end(text: str, start: int) -> int:
    """Just after the bracket that closes the first one from `start` on."""
    depth = 0
    for match in re.finditer(f"{QUOTED}|[()]", text[start:]):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if depth == 0:
            return start + match.end()
    raise SpecificationError(f"{text!r} lacks a closing ')'. Add it.")


def standard_spacing(call: str) -> str:
    """So that `l(x,1)` and `l(x, 1)` are one term."""
    spaced = {",": ", ", "(": "(", ")": ")"}
    pattern = rf"({QUOTED})|\s*([,)])\s*(?=[,)])|\s*(,)\s*|(\()\s*|\s*(\))|\s+"
    return re.sub(pattern, lambda m: m[1] or spaced.get(m[0].strip(), " "), call.strip())


def whole_range(text: str) -> list[int]:
    """R's `2000:2003`, which may also count down."""
    first, last = (int(end.strip("() ")[:20]) for end in text.split(":"))
    if abs(last - first) >= LONGEST_RANGE:
        raise SpecificationError(f"{text} is longer than the limit of {LONGEST_RANGE:,}.")
    return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))


class _Operators(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign, *values = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), *node.values
        tree = self.visit(values[0])
        for value in values[1:]:
            tree = ast.BinOp(tree, sign, self.visit(value))
        return tree

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match node.left:
            case ast.BinOp(left, ast.MatMult(), ast.Name(name) as function) if (
                name in _INFIX.values()
            ):
                pass
            case _:
                return self.generic_visit(node)
        is_bare = isinstance(left, ast.BinOp) and left.col_offset == node.left.col_offset
        if is_bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            call = ast.Call(function, [self.visit(left.right), self.visit(node.right)], [])
            return ast.BinOp(self.visit(left.left), left.op, call)  # these bind more loosely
        return ast.Call(function, [self.visit(left), self.visit(node.right)], [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if getattr(node.func, "id", None) != "c" or node.keywords:
            return node
        members = (getattr(argument, "elts", [argument]) for argument in node.args)
        return ast.List([member for group in members for member in group], ast.Load())


def with_r_operators(tree: ast.expr) -> ast.expr:
    """`&` and `|` as operators again, `%in%` as a call, and `c()` as a list."""
    return _Operators().visit(tree)
