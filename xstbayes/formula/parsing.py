"""Model formulas, such as ``"ozone ~ spatial(tmax) + log(wind) + type"``.

formulaic supplies the algebra of terms, the contrasts and the splines. It sees only stand-ins for a
formula's expressions, which are checked and worked out in `expressions`.
"""

import ast
import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from xstbayes._types import Array
from xstbayes.formula import encoding, expressions
from xstbayes.formula.calendar import DateVariable
from xstbayes.formula.encoding import Encoder, Factor, Term
from xstbayes.formula.expressions import called, literal, options, refusal

_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly")
# Far past any real model, these keep a slip from taking minutes to expand or fit.
_MOST_CHARACTERS, _MOST_TERMS, _HIGHEST_ORDER = 10_000, 10_000, 50


@dataclass(frozen=True)
class Formula:
    """A formula that has been checked. Make one with `parse`."""

    text: str
    response: str | None
    variables: tuple[str, ...]  # the data that the right-hand side needs
    _factors: tuple[Factor, ...] = field(repr=False, compare=False)
    _terms: tuple[Term, ...] = field(repr=False, compare=False)

    @property
    def is_plain(self) -> bool:
        """Whether every term has one constant coefficient."""
        return not any(term.spatial or term.dynamic or term.offset for term in self._terms)

    def check(self, ds: xr.Dataset, response: bool = True) -> None:
        """Raise `ValueError` if the Dataset lacks a variable. With ``response=False`` it may lack that."""
        known = [str(name) for name in ds.variables if name != "spatial_ref"]
        for name in (self.response if response else None, *self.variables):
            if name is not None and name not in known and not isinstance(name, DateVariable):
                close = [each for each in known if each.lower() == name.lower()]
                close = close or difflib.get_close_matches(name, known, 1)
                raise ValueError(
                    f"Unknown variable {name!r} in the formula {self.text!r}. The data has {known}. "
                    + (f"Did you mean {close[0]!r}?" if close else "Add it, or take it out of the formula.")
                )

    def learn(self, columns: Mapping[str, Array], rows: int, orders: Mapping[str, list] | None = None) -> Encoder:
        """Return the encoder whose levels, centres, scales and knots are those of these complete rows.

        Levels are sorted, except those of a variable that has one of the `orders`.
        """
        if any(term.offset for term in self._terms):
            raise ValueError(f"{self.text!r} has an offset, which only the mean of a fit takes. Leave it out.")
        return encoding.learn_encoder(self._factors, self._terms, columns, rows, orders or {})

    def apart(self) -> tuple["Formula", "Formula | None"]:
        """Return the formula without its offsets, and one that has each of those as a term."""

        def having(terms: list[Term]) -> Formula:
            factors = tuple(each for each in self._factors if any(each.label in term.factors for term in terms))
            variables = tuple(dict.fromkeys(name for factor in factors for name in factor.variables))
            return replace(self, variables=variables, _factors=factors, _terms=tuple(terms))

        offsets = [Term(term.factors) for term in self._terms if term.offset]
        return having([term for term in self._terms if not term.offset]), having(offsets) if offsets else None


def _contrast(node: ast.expr) -> tuple[str, tuple[Any, ...]]:
    name = node.id if isinstance(node, ast.Name) else called(node)
    if name not in _CONTRASTS:
        raise refusal(node, f"The contrasts are {', '.join(_CONTRASTS)}.")
    given = []
    if isinstance(node, ast.Call):
        given = [*node.args, *(keyword.value for keyword in node.keywords)]
        most = 1 if name == "contr.treatment" else 0
        if len(given) > most or any(each.arg != "base" for each in node.keywords):
            raise refusal(node, "The one option of a contrast is the base level: contr.treatment('rural').")
    return str(name).removeprefix("contr."), tuple(map(literal, given))


def _factor(tree: ast.expr) -> Factor:
    label = tree.id.strip("`") if isinstance(tree, ast.Name) else ast.unparse(tree)
    if isinstance(tree, ast.Call) and called(tree) == "C":
        given = options(tree, ("contrasts", "levels"))
        factor = Factor(
            label, tree.args[0], tuple(expressions.checked_variables(tree.args[0], outermost=False)), categorical=True
        )
        if "contrasts" in given:
            factor = replace(factor, contrast=_contrast(given["contrasts"]))
        if "levels" in given:
            levels = literal(given["levels"])
            if not isinstance(levels, list) or len(set(map(str, levels))) < max(len(levels), 1):
                raise refusal(tree, "levels must be a list that names each category once.")
            factor = replace(factor, levels=tuple(levels))
    else:
        factor = Factor(label, tree, tuple(expressions.checked_variables(tree)))
    if not factor.variables:
        raise refusal(tree, "A term must use a variable. The constant is 1.")
    return factor


def _meaning(tree: ast.expr) -> tuple[Factor | None, Term]:
    """Return the factor of one expression, or None for the constant, and the term that it makes alone."""
    if isinstance(tree, ast.Call) and called(tree) == "offset":
        options(tree, ())
        offset = replace(_factor(tree.args[0]), label=ast.unparse(tree))
        return offset, Term((offset.label,), offset=True)
    if not isinstance(tree, ast.Call) or called(tree) not in ("spatial", "dynamic"):
        plain = _factor(tree)
        return plain, Term((plain.label,))
    spatial = called(tree) == "spatial"
    given = options(tree, () if spatial else ("ar",))
    order = literal(given["ar"]) if given else None
    if order is not None and (type(order) is not int or not 1 <= order <= _HIGHEST_ORDER):
        raise refusal(tree, f"ar must be a whole number from 1 to {_HIGHEST_ORDER}, or None for a random walk.")
    inner = tree.args[0]
    if isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Add):
        name = called(tree)
        raise refusal(tree, f"Write {name}(a) + {name}(b) for two coefficients, or {name}(I(a + b)) for one.")
    factor = None if isinstance(inner, ast.Constant) and inner.value == 1 else _factor(inner)
    return factor, Term((factor.label,) if factor else (), spatial=spatial, dynamic=not spatial, ar=order)


def _size(node: Any, text: str) -> float:
    """Return a bound on the number of terms under a node of formulaic's tree, without expanding them."""
    if not hasattr(node, "operator"):
        return 1.0
    symbol = node.operator.symbol
    sizes = [_size(each, text) for each in node.args]
    size = sum(sizes)
    if symbol in ("**", "^"):
        if sizes[0] == 1:
            raise ValueError(f"In {text!r}, {symbol} crosses terms. For a power of a variable, write I(x**2).")
        power = getattr(node.args[1], "token", "")
        size = sizes[0] ** int(power) if power.isdecimal() and len(power) == 1 else float("inf")
    elif symbol == ":":
        size = sizes[0] * sizes[1]
    elif symbol == "*":
        size += sizes[0] * sizes[1]
    if size > _MOST_TERMS:
        raise ValueError(f"{text!r} is not allowed: it expands to too many terms. Use fewer interactions.")
    return size


def _expand(tokens: list[Any], text: str) -> tuple[tuple[Factor, ...], tuple[Term, ...]]:
    """Return the factors and the terms of a right-hand side."""
    from formulaic.parser import DefaultFormulaParser

    meanings: dict[Term, Factor | None] = {}
    words: list[str] = []
    spelling: dict[str, tuple[str, ...]] = {}
    for token in tokens:
        word, kind = token.token, token.kind.value
        if kind in ("name", "python"):
            if word.startswith("__"):
                raise ValueError(f"The name in {word!r} is not allowed in a formula. Rename the variable.")
            factor, term = _meaning(
                expressions.name_node(word) if kind == "name" else expressions.read_expression(word)
            )
            if factor and spelling.setdefault(factor.label, factor.variables) != factor.variables:
                raise ValueError(f"{factor.label!r} is both a variable and an expression. Rename the variable.")
            meanings[term] = factor
            word = f"f{list(meanings).index(term)}"
        elif not (
            word in ("0", "1", "(", ")", "in")
            or (kind == "operator" and set(word) <= set("+-*/:^"))
            or (word.isdecimal() and words[-1:] in (["**"], ["^"]))
        ):
            raise ValueError(
                f"{word!r} is not allowed in the formula {text!r}. Name each variable, join terms with "
                "+ - * : /, put arithmetic inside I(...), and put an unusual name in `backticks`."
            )
        words.append("%in%" if word == "in" else word)
    parser = DefaultFormulaParser()
    _size(parser.get_ast(" ".join(words)), text)
    expanded: Any = parser.get_terms(" ".join(words))
    alone = list(meanings)
    terms: dict[frozenset[str], Term] = {}
    for product in expanded.root:
        parts = [alone[int(each.expr[1:])] for each in product.factors if each.expr != "1"]
        if any(part.offset for part in parts) and len(parts) > 1:
            raise ValueError(f"In {text!r}, offset(...) is part of an interaction. Put the product inside it.")
        varying = [part for part in parts if part.spatial or part.dynamic or part.offset]
        if varying and len(parts) > 1:
            raise ValueError(
                f"In {text!r}, spatial(...) or dynamic(...) is part of an interaction. Put the product "
                "inside it, as in spatial(I(a * b))."
            )
        new = varying[0] if varying else Term(tuple(part.factors[0] for part in parts))
        old = terms.get(frozenset(new.factors), new)
        if old.dynamic and new.dynamic and old.ar != new.ar:
            raise ValueError(f"{text!r} gives one coefficient two dynamic(...) terms. Keep one of them.")
        terms[frozenset(new.factors)] = Term(
            old.factors, old.spatial or new.spatial, old.dynamic or new.dynamic, old.ar or new.ar, new.offset
        )
    used = set().union(*terms)
    factors = {factor.label: factor for factor in meanings.values() if factor and factor.label in used}
    return tuple(factors.values()), tuple(sorted(terms.values(), key=lambda term: len(term.factors)))


def parse(text: str, response: bool = True) -> Formula:
    """Read a formula, and refuse one that is more than arithmetic on the data.

    Parameters
    ----------
    text : str
        A bare response, ``~``, and terms joined by ``+ - * : /``. A term is a variable, which is a category
        if it holds text; arithmetic in ``I(...)``; a function such as ``log``, ``sqrt`` or ``sin``;
        ``C(x)``; ``center``, ``scale``, ``poly``, ``bs``, ``cr`` or ``cc``; ``cycle(period, k)`` and
        ``elapsed(unit)``, from the dates; ``offset(x)``, which adds x with no coefficient;
        or ``spatial(x)`` and ``dynamic(x, ar=None)``, which add x with a
        coefficient that varies. Put unusual names in backticks. ``cr`` and ``cc`` are centred if there is an intercept.
    response : bool
        False for a right-hand side alone, such as ``"~ a + b"``.

    Examples
    --------
    >>> import numpy as np
    >>> formula = parse("ozone ~ spatial(tmax) + type")
    >>> encoder = formula.learn({"tmax": np.array([20, 25]), "type": np.array(["urban", "rural"])}, 2)
    >>> encoder.terms, encoder.spatial
    (('Intercept', 'tmax', 'type[T.urban]'), (1,))
    """
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(text, str):
        raise TypeError(f"A formula is text, such as 'ozone ~ tmax', not {type(text).__name__}.")
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"A formula may have {_MOST_CHARACTERS:,} characters, and this has {len(text):,}. Shorten it.")
    try:
        tokens = list(tokenize(text))
        tildes = [i for i, t in enumerate(tokens) if t.kind is t.Kind.OPERATOR and t.token.startswith("~")]
        start = tildes[0] if tildes else 0
        left, right = tokens[:start], tokens[start:]
        if tildes:  # the tokenizer joins adjacent operators, as in "~ -1"
            right[0].token = right[0].token[1:]
            right = [token for token in right if token.token]
        if left and not response:
            raise ValueError(f"{text!r} must have nothing before the ~, as in '~ road + coast'.")
        if response and (len(left) != 1 or left[0].kind is not left[0].Kind.NAME):
            raise ValueError(
                f"{text!r} must start with the bare name of the response, as in 'ozone ~ tmax'. To transform "
                "it, give transform='log' or 'sqrt'. Put an unusual name in `backticks`."
            )
        if not right:
            raise ValueError(f"{text!r} has no terms. For a constant mean, write '~ 1'.")
        factors, terms = _expand(right, text)
    except (FormulaicError, RecursionError, StopIteration, TypeError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read. Check its brackets and quotes, join its terms with +, and "
            "put a name with spaces in `backticks`."
        ) from error
    variables = tuple(dict.fromkeys(name for factor in factors for name in factor.variables))
    name = left[0].token if response else None
    if name in variables:
        raise ValueError(f"The response {name!r} is on both sides of {text!r}. Take it off the right.")
    return Formula(text, name, variables, factors, terms)
