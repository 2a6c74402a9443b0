"""The arithmetic that a formula may do on the data.

An expression is parsed to a syntax tree, checked against the tables here, and worked out by walking that
tree. Its text never reaches `eval`.
"""

import ast
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xstbayes import _private
from xstbayes._types import Array
from xstbayes.formula import calendar

_UNARY = "abs sqrt exp expm1 log log1p log2 log10 sin cos tan tanh floor ceil sign radians deg2rad"
FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in [*_UNARY.split(), "minimum", "maximum"]}
FUNCTIONS["I"] = np.positive
_LIMITS = ("lower_bound", "upper_bound", "extrapolation")
# Functions that learn from the fitted data, with their options in order.
STATEFUL = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", *_LIMITS),
    "cr": ("df", "knots", *_LIMITS, "constraints"),
    "cc": ("df", "knots", *_LIMITS, "constraints"),
}
_CONSTANTS = {"pi": np.pi, "np.pi": np.pi}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_LARGEST = 100  # the most for a power, a degree, a number of knots or the depth of an expression
_SLOPE_STEP = 1e-7  # as a share of a spline's range
_NAME = r"[^\W\d][\w.]*"
_WORDS = re.compile(rf"""'[^'\\]*'|"[^"\\]*"|\d[\w.]*|`(?P<quoted>[^`]+)`|(?P<bare>{_NAME})(?P<option>\s*=(?!=))?""")
_LONGEST_LIST = 1000  # of knots or levels in an option
_LARGEST_NUMBER = 1e300  # a longer whole number would overflow as a float


class UndefinedError(ValueError):
    """A formula has no value at some `rows` of those that it was given."""

    def __init__(self, message: str, rows: Array) -> None:
        super().__init__(message)
        self.rows = rows


def name_node(variable: str) -> ast.Name:
    """Return the node for a variable. It is in backticks where it could be taken for something else."""
    plain = re.fullmatch(_NAME, variable) and variable not in _CONSTANTS
    return ast.Name(variable if plain else f"`{variable}`")


def read_expression(text: str) -> ast.expr:
    """Return the unchecked tree of an expression. Dots are part of a name, so nothing has attributes."""
    names: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        bare, quoted = match["bare"], match["quoted"]
        if bare and "__" in (bare[:2], *(part[:2] for part in bare.split("."))):
            raise ValueError(f"The name {bare!r} is not allowed in a formula. Rename the variable.")
        if not (bare or quoted) or match["option"] or bare in ("True", "False", "None"):
            return match[0]
        key = f"_{len(names)}"
        names[key] = bare or name_node(quoted).id
        return f" {key} "

    try:
        tree = ast.parse(_WORDS.sub(alias, text).strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"{text!r} is not allowed in a formula: it is not arithmetic on the data. Inside a function, "
            "write a product as a * b, and put a name with spaces in `backticks`."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    level: list[ast.AST] = [tree]
    for _ in range(_LARGEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise ValueError(f"{text[:40]!r}... is nested too deeply. Compute it as a variable of the Dataset.")
    return tree


def called(node: ast.expr) -> str | None:
    """Return the name of the function that a node calls, if it is a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def refusal(node: ast.expr, advice: str) -> ValueError:
    """Return the error for a part of a formula that is not allowed."""
    return ValueError(f"{ast.unparse(node)!r} is not allowed in a formula. {advice}")


def options(call: ast.Call, known: tuple[str, ...]) -> dict[str, ast.expr]:
    """Return a call's arguments after the first, by name."""
    given = dict(zip(known, call.args[1:], strict=False))
    given.update({str(keyword.arg): keyword.value for keyword in call.keywords})
    if not call.args or len(given) != len(call.args) - 1 + len(call.keywords) or set(given) - set(known):
        raise refusal(call, f"{called(call)} takes a variable" + (f", then {list(known)}." if known else "."))
    return given


def literal(node: ast.expr) -> Any:
    """Return the value of an option: a number, text, a truth value, or a short list of those."""
    if isinstance(node, ast.List | ast.Tuple) and len(node.elts) <= _LONGEST_LIST:
        return [literal(element) for element in node.elts]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str | None):
        return node.value
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        value = literal(node.operand)
        if isinstance(value, int | float):
            return -value
    raise refusal(node, "An option must be a plain number, text in quotes, or a list of those.")


def _settings(call: ast.Call) -> dict[str, Any]:
    given = {key: literal(value) for key, value in options(call, STATEFUL[str(called(call))]).items()}
    for key in {"df", "degree"} & set(given):
        if not isinstance(given[key], int) or not 1 <= given[key] <= _LARGEST:
            raise refusal(call, f"{key} must be a whole number from 1 to {_LARGEST}.")
    return given


def _date_variable(call: ast.Call) -> calendar.DateVariable:
    known = calendar.ARGUMENTS[str(called(call))]
    given = dict(zip(known, call.args, strict=False)) | {str(each.arg): each.value for each in call.keywords}
    if len(given) != len(call.args) + len(call.keywords) or set(given) - set(known) or known[0] not in given:
        raise refusal(call, f"{called(call)} takes {list(known)}, as in cycle('year', 2) and elapsed('decade').")
    return calendar.DateVariable.of(str(called(call)), *(literal(given[name]) for name in known if name in given))


def _operation(node: ast.expr) -> tuple[Any, list[ast.expr]]:
    """Return the NumPy function that a node stands for, and its operands."""
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _OPERATORS:
        return _OPERATORS[type(node.ops[0])], [node.left, *node.comparators]
    if not isinstance(node, ast.Call):
        raise refusal(node, "Use numbers, variables, + - * / % **, single comparisons, & | ~ and functions.")
    if called(node) in ("C", "spatial", "dynamic", "offset"):
        raise refusal(node, f"{called(node)}(...) cannot stand inside an expression.")
    function = FUNCTIONS.get(str(called(node)).removeprefix("np."))
    if function is None:
        known = ", ".join([*FUNCTIONS, *STATEFUL, *calendar.ARGUMENTS, "C", "spatial", "dynamic", "offset"])
        raise refusal(node, f"The functions are {known}. Compute anything else as a variable of the Dataset.")
    if node.keywords or len(node.args) != function.nin:
        raise refusal(node, f"{called(node)} takes {function.nin} argument(s) and no options.")
    return function, node.args


def checked_variables(node: ast.expr, outermost: bool = True) -> list[str]:
    """Return the variables that an expression needs, or raise `ValueError` if it is more than arithmetic."""
    if isinstance(node, ast.Name):
        return [] if node.id in _CONSTANTS else [node.id.strip("`")]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and abs(node.value) < _LARGEST_NUMBER:
        return []
    if isinstance(node, ast.Call) and called(node) in calendar.ARGUMENTS:
        if not outermost and called(node) == "cycle":
            raise refusal(node, "It gives several columns, so it cannot stand inside an expression.")
        return [_date_variable(node)]
    if isinstance(node, ast.Call) and called(node) in STATEFUL:
        if not outermost and called(node) not in ("center", "scale"):
            raise refusal(node, "It gives several columns, so it cannot stand inside an expression.")
        _settings(node)
        return checked_variables(node.args[0], outermost=False)
    function, operands = _operation(node)
    if function in (np.equal, np.not_equal):
        operands = [each for each in operands if not isinstance(getattr(each, "value", None), str)]
    needs = [checked_variables(operand, outermost=False) for operand in operands]
    if function is np.power and not needs[1] and not abs(evaluate(operands[1], {}, {}, finite=False)) <= _LARGEST:
        raise refusal(node, f"A power must lie between -{_LARGEST} and {_LARGEST}.")
    return [name for names in needs for name in names]


def is_text(values: Any) -> bool:
    """Return whether a value of `evaluate` is text."""
    return isinstance(values, str | pd.Categorical)


def _numbers(values: Any, node: ast.expr, operand: ast.expr) -> Any:
    if is_text(values):
        raise TypeError(
            f"{ast.unparse(node)!r} needs numbers, but {ast.unparse(operand)!r} holds text. Convert it with "
            ".astype(float), or use it as a category."
        )
    return np.asarray(values, dtype=float)


def _extrapolated(spline: Callable[[Array], dict], x: Array, low: float, high: float) -> dict:
    """Return a spline's columns, which go on as straight lines beyond the bounds that it was fitted in."""
    inside = np.clip(x, low, high)
    step = _SLOPE_STEP * (high - low)
    columns = spline(inside)
    ends = spline(np.array([low, low + step, high - step, high]))
    slopes = {key: np.diff(each)[::2] / step for key, each in ends.items()}
    return {key: np.asarray(each) + (x - inside) * np.where(x < low, *slopes[key]) for key, each in columns.items()}


def _learnt(call: ast.Call, x: Any, states: dict[str, Any], centred: bool) -> Any:
    from formulaic.errors import FormulaicError
    from formulaic.transforms import TRANSFORMS

    name = str(called(call))
    text = ast.unparse(call)
    settings = _settings(call)
    function: Any = TRANSFORMS[name]
    if centred and name in ("cr", "cc"):  # uncentred, these columns add up to the intercept
        settings.setdefault("constraints", "center")
    try:
        if text not in states:
            # Sorted, the sums round alike whatever the order of the rows.
            _private.remembering(function, states.setdefault(text, {}))(np.sort(x), **settings)
        state = states[text]
        learnt = partial(_private.remembering(function, state), **settings)
        beyond = name in ("bs", "cr") and "extrapolation" not in settings
        if beyond and (x.min() < state["lower_bound"] or x.max() > state["upper_bound"]):
            result = _extrapolated(learnt, x, state["lower_bound"], state["upper_bound"])
        else:
            result = learnt(x)
    except (ValueError, TypeError, FormulaicError) as error:
        message, bounds = f"{text!r} fails on values from {x.min():g} to {x.max():g}. {error}", states.get(text, {})
        outside = (x < bounds.get("lower_bound", -np.inf)) | (x > bounds.get("upper_bound", np.inf))
        raise (UndefinedError(message, outside) if outside.any() else ValueError(message)) from error
    if isinstance(result, dict):
        return {str(key): np.asarray(column) for key, column in result.items()}
    if result.ndim == 1:
        return result
    first = 0 if settings.get("raw") else 1
    return {str(number): column for number, column in enumerate(np.asarray(result).T, first)}


def evaluate(
    node: ast.expr, data: Mapping[str, Any], states: dict[str, Any], centred: bool = False, finite: bool = True
) -> Any:
    """Return a checked expression's value: numbers, a Categorical of text, or a dict of columns.

    A function that learns does so the first time, and keeps what it learnt in `states`. Unless `finite` is False,
    a value that is not finite is an error.
    """
    if isinstance(node, ast.Name):
        return _CONSTANTS[node.id] if node.id in _CONSTANTS else data[node.id.strip("`")]
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.Call) and called(node) in calendar.ARGUMENTS:
        variable = _date_variable(node)
        return variable.columns(data[variable])
    with np.errstate(all="ignore"):
        if isinstance(node, ast.Call) and called(node) in STATEFUL:
            inputs = [_numbers(evaluate(node.args[0], data, states, finite=finite), node, node.args[0])]
            result = _learnt(node, inputs[0], states, centred)
        else:
            function, operands = _operation(node)
            inputs = [evaluate(operand, data, states, finite=finite) for operand in operands]
            if function in (np.equal, np.not_equal) and all(map(is_text, inputs)):
                return function(*(np.asarray(each, dtype=object) for each in inputs))
            if called(node) == "I":
                return inputs[0]
            inputs = [_numbers(each, node, operand) for each, operand in zip(inputs, operands, strict=True)]
            result = function(*inputs)
    for column in result.values() if isinstance(result, dict) else [result]:
        if finite and not np.isfinite(column).all():
            bad = ~np.isfinite(column)
            first = ", ".join(f"{np.broadcast_to(each, bad.shape)[bad][0]:g}" for each in inputs)
            raise UndefinedError(
                f"{ast.unparse(node)!r} is not finite at {bad.sum()} points (first from {first}). Change "
                "the term, or leave those points out with .where(...).",
                bad,
            )
    return result
