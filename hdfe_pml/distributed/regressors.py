"""Fix a formula's categories once, so that every block makes the same columns."""

import ast
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.design.arithmetic import FUNCTIONS, name_of
from hdfe_pml.design.dataset import block_columns, rows_held
from hdfe_pml.design.expressions import Expression, formula_frame, is_numeric_vector, unwrapped
from hdfe_pml.design.indicators import Indicators
from hdfe_pml.design.matrix import MOST_DUMMIES
from hdfe_pml.design.r_functions import R_FUNCTIONS
from hdfe_pml.design.regressors import Encoding, Regressors
from hdfe_pml.design.syntax import parse_code
from hdfe_pml.design.tables import holds_numbers
from hdfe_pml.errors import SpecificationError
from hdfe_pml.runtime.passes import SERIAL, Shards

_ROW_BY_ROW = {
    *FUNCTIONS,
    *R_FUNCTIONS,
    "C",
    "I",
    "Q",
    "Treatment",
    "Sum",
    "where",
    "clip",
    "round",
    "astype",
}
_PLAIN_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def require_row_by_row(expressions: Iterable[Expression]) -> None:
    """Code such as `center(x)` or `x.mean()` would see one block at a time, and be wrong."""
    for expression in expressions:
        if expression.column is None and (name := _doubtful(parse_code(expression.text)[0])):
            raise SpecificationError(
                f"On a Dask frame, a formula can only transform each row by itself, and "
                f"{name!r} in {expression.text!r} may need others. Make the column first."
            )


def _doubtful(node: ast.AST) -> str | None:
    """The first piece of code that is not known to keep to its own row."""
    inner = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        name = name_of(node.func) or "()"
        is_contrast = ast.unparse(node.func).startswith("contr.")
        if not (name in _ROW_BY_ROW or is_contrast or _is_elementwise(name)):
            return name
        inner = [*ast.iter_child_nodes(node.func), *node.args, *node.keywords]
    elif isinstance(node, ast.Attribute):
        is_module = getattr(node.value, "id", None) in ("np", "contr")
        is_of_date = getattr(node.value, "attr", None) == "dt"
        if not (is_module or is_of_date or node.attr in ("dt", "values")):
            return node.attr
    elif isinstance(node, ast.MatMult | ast.In | ast.NotIn):
        return "@" if isinstance(node, ast.MatMult) else "in"
    elif not isinstance(node, _PLAIN_SYNTAX):
        return ast.unparse(node)
    return next(filter(None, map(_doubtful, inner)), None)


def _is_elementwise(name: str) -> bool:
    function = getattr(np, name, None)
    return isinstance(function, np.ufunc) and function.signature is None


def example_rows(frame: pd.DataFrame, block: Block, regressors: Regressors) -> pd.DataFrame:
    """A few of the block's rows that between them have every category that it has."""
    is_plain = all(e.column and holds_numbers(frame[e.column]) for e in regressors.expressions)
    if is_plain and not regressors.ids:
        return formula_frame(frame, regressors.variables, block.rows[:1])
    inputs = formula_frame(frame, regressors.variables, rows_held(len(frame), block.rows))
    chosen = np.arange(len(block)) < 1
    columns = [inputs[name] for name in regressors.ids]
    for term in getattr(regressors, "terms", ()) if len(block) else ():
        if isinstance(term, Indicators):  # every cell, unless the second side holds numbers
            sides = [side.column(inputs) for side in term.sides]
            sides = sides if term.is_crossed or not holds_numbers(sides[-1]) else sides[:1]
            columns.append(pd.concat(sides, axis=1, ignore_index=True))
    for expression in regressors.expressions if len(block) else ():
        values = expression.evaluate(inputs)
        if not is_numeric_vector(values, len(inputs)):
            columns.append(pd.Series(unwrapped(values)))
    for column in columns:
        chosen[np.flatnonzero(~column.duplicated().to_numpy())[: MOST_DUMMIES + 1]] = True
    return inputs[chosen] if len(inputs.columns) else inputs


def learn_from_examples(
    regressors: Regressors,
    examples: Iterable[pd.DataFrame],
    categories: Mapping[str, pd.CategoricalDtype],
    has_intercept: bool,
) -> Encoding:
    """`categories` restores the order of the columns that were categorical."""
    frames = [frame for frame in examples if len(frame)]
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    for name, dtype in categories.items():
        frame[name] = frame[name].astype(object).astype(dtype)
    return regressors.learn(frame, None, has_intercept)[0]


def evaluate(frame: pd.DataFrame, block: Block, encoding: Encoding) -> Columns:
    """A block's regressors."""
    width = len(encoding.names)
    if not len(block):
        return Columns.of(np.zeros((width, 0)), range(width))
    columns = encoding.columns(frame, rows_held(len(frame), block.rows))
    return block_columns(Shards([block.rows], SERIAL), columns, len(frame)).parts[0]
