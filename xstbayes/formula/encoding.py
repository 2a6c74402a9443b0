"""Design matrices: what a formula learns from the fitted data, and its columns at any other rows."""

import ast
import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xstbayes import _private, memory
from xstbayes._types import Array
from xstbayes.formula import expressions
from xstbayes.formula.expressions import UndefinedError
from xstbayes.listing import short_list

_MOST_COLUMNS = 5000  # more are nearly always numbers that were read as categories
_SMALL_DESIGN = 10**8  # cells, up to which memory is not worth asking about
_COLLINEAR = 1e-7  # wide enough to catch a column that was derived from others in single precision
_INVOLVED = 1e-5  # the share of the largest weight at which a message names a term


@dataclass(frozen=True)
class Factor:
    """One checked expression of a formula, with the options of ``C(...)`` if that wraps it."""

    label: str
    tree: ast.expr
    variables: tuple[str, ...]
    categorical: bool = False
    levels: tuple[Any, ...] | None = None
    contrast: tuple[str, tuple[Any, ...]] = ("treatment", ())


@dataclass(frozen=True)
class Term:
    """A product of factors, by their labels, and how its coefficient varies. The intercept has none."""

    factors: tuple[str, ...]
    spatial: bool = False
    dynamic: bool = False
    ar: int | None = None
    offset: bool = False  # whether it has no coefficient


@dataclass(frozen=True, eq=False)
class _FactorColumn:
    """One column of one factor. A column of the design is a product of these."""

    name: str
    factor: str
    key: str | None = None  # which column, of a factor that has several
    coding: Array | None = None  # the value for each level, of a category

    def values(self, evaluated: Mapping[str, Any]) -> Array:
        value = evaluated[self.factor]
        if self.coding is not None:
            return self.coding[value]
        return value if self.key is None else value[self.key]


def _read(name: str, values: Any, rows: int) -> tuple[Any, Array]:
    """Return a column as float64, bool or a Categorical of text, and where it is missing."""
    values = np.asarray(values)
    if values.shape != (rows,):
        raise ValueError(f"{name!r} has shape {values.shape}, but there are {rows} rows.")
    if values.dtype.kind in "OUST":
        codes, found = pd.factorize(values.astype(object, copy=False))
        found = [each.decode() if isinstance(each, bytes) else each for each in found]
        if all(isinstance(each, str) for each in found):
            return pd.Categorical.from_codes(codes, pd.Index(found, dtype=object), validate=False), codes < 0
        if not all(isinstance(each, Real | np.bool_) for each in found):
            kinds = sorted({type(each).__name__ for each in found})
            raise TypeError(f"{name!r} holds {' and '.join(kinds)} values. Make it all numbers or all text.")
        values = np.array([*found, np.nan], dtype=float)[codes]
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{name!r} holds {values.dtype} values, and a formula needs numbers or text. From dates, derive "
            "a number first, for example with ds.assign(day=ds.date.dt.dayofyear)."
        )
    if values.dtype.kind != "b":
        values = values.astype(float, copy=False)
    missing = ~np.isfinite(values)
    if missing.any() and (count := np.isinf(values).sum()):
        raise UndefinedError(
            f"{name!r} is infinite at {count} points. Correct them, or make them NaN.", np.isinf(values)
        )
    return values, missing


def _read_all(names: Sequence[str], columns: Mapping[str, Any], rows: int) -> tuple[dict[str, Any], Array]:
    data = {}
    missing = np.zeros(rows, dtype=bool)
    for name in names:
        if name not in columns:
            raise ValueError(f"The formula needs {name!r}, which is not among {list(columns)}. Add it.")
        data[name], gaps = _read(name, columns[name], rows)
        missing |= gaps
    return data, missing


def _plain(level: Any) -> Any:
    """Return a level as a Python value, so that 2 and 2.0 are one level with one name."""
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _codes(label: str, values: Any, levels: tuple[Any, ...]) -> Array:
    codes, found = pd.factorize(values)
    place = {level: index for index, level in enumerate(levels)}
    if unseen := sorted(_plain(each) for each in found if each not in place):
        raise UndefinedError(
            f"{label!r} has categories that the fit has not seen: {short_list(unseen)}. It knows "
            f"{short_list(levels)}. Recode them as one of those, or leave those points out.",
            np.array([level not in place for level in found])[codes],
        )
    return np.array([place[each] for each in found], dtype=np.intp)[codes]


@contextmanager
def plain_errors() -> Iterator[None]:
    """Raise an `UndefinedError` as a plain `ValueError`, since its rows mean nothing to the caller."""
    try:
        yield
    except UndefinedError as error:
        raise ValueError(str(error)) from None


@dataclass(frozen=True, eq=False)
class Encoder:
    """A formula that has learnt its levels and scales. Make one with `Formula.learn`.

    Attributes
    ----------
    terms : tuple of str
        The names of the columns.
    variables : tuple of str
        The data that they need.
    spatial : tuple of int
        The columns whose coefficients vary in space.
    groups : tuple of str
        For each of those, the name under which it has a sill and a decay. A cycle's harmonics share theirs.
    dynamic : tuple of (int, int or None)
        The columns whose coefficients vary in time, each with its AR order, or None for a random walk.
    """

    terms: tuple[str, ...]
    variables: tuple[str, ...]
    spatial: tuple[int, ...]
    groups: tuple[str, ...]
    dynamic: tuple[tuple[int, int | None], ...]
    _factors: tuple[Factor, ...]
    _text: tuple[str, ...]
    _states: dict[str, Any]
    _levels: dict[str, tuple[Any, ...]]
    _products: tuple[tuple[_FactorColumn, ...], ...]  # the intercept's is empty

    @property
    def by_response(self) -> tuple["Encoder", ...]:
        """Each response's regression. Their columns lie side by side."""
        return (self,)

    def matrix(self, columns: Mapping[str, Array], rows: int, lenient: bool = False) -> Array:
        """Return the (rows, terms) design. A row in which any variable is missing is all NaN.

        If `lenient`, so is one that would be an error: it has a new category, or is outside a function's domain.
        """
        if not lenient:
            with plain_errors():
                return self._matrix(columns, rows)
        kept, left = np.arange(rows), columns
        while True:
            try:
                design = self._matrix(left, len(kept))
                break
            except UndefinedError as error:
                kept = kept[~np.broadcast_to(error.rows, kept.shape)]
                left = {name: np.asarray(columns[name])[kept] for name in self.variables}
        return _among(design.T, kept, rows).T

    def total(self, columns: Mapping[str, Array], rows: int) -> Array:
        """Return the sum of plain terms, as an offset's are. It is −inf where they take the log of 0, or else NaN."""
        total = self.matrix(columns, rows, lenient=True).sum(axis=1)
        failed = np.isnan(total)
        for name in self.variables if failed.any() else ():
            values = np.asarray(columns[name])
            failed &= np.isfinite(values) if values.dtype.kind == "f" else ~pd.isna(values)
        if failed.any():
            data, _ = _read_all(self.variables, {name: columns[name][failed] for name in self.variables}, failed.sum())
            with np.errstate(invalid="ignore"):
                terms = sum(
                    expressions.evaluate(factor.tree, data, self._states, finite=False) for factor in self._factors
                )
            total[failed] = np.where(terms == -np.inf, -np.inf, np.nan)
        return total

    def _matrix(self, columns: Mapping[str, Array], rows: int) -> Array:
        data, missing = _read_all(self.variables, columns, rows)
        if missing.all():
            return np.full((rows, len(self.terms)), np.nan)
        for name, column in data.items():
            if expressions.is_text(column) != (name in self._text):
                was, now = ("text", "numbers") if name in self._text else ("numbers", "text")
                raise TypeError(f"{name!r} held {was} in the fit, but holds {now} here. Convert it to {was}.")
        if not missing.any():
            return self._complete(data, rows).T
        present = np.flatnonzero(~missing)
        try:
            design = self._complete({name: column[present] for name, column in data.items()}, len(present))
        except UndefinedError as error:
            undefined = np.zeros(rows, dtype=bool)
            undefined[present] = error.rows
            raise UndefinedError(str(error), undefined) from None
        return _among(design, present, rows).T

    def _complete(self, data: Mapping[str, Any], rows: int) -> Array:
        """Return the (term, row) design of data that have no gaps."""
        values = {}
        for factor in self._factors:
            value = expressions.evaluate(factor.tree, data, self._states, centred=() in self._products)
            levels = self._levels.get(factor.label)
            values[factor.label] = value if levels is None else _codes(factor.label, value, levels)
        design = np.empty((len(self.terms), rows))
        for name, column, parts in zip(self.terms, design, self._products, strict=True):
            with np.errstate(all="ignore"):
                column[:] = reduce(np.multiply, (part.values(values) for part in parts)) if parts else 1.0
            if len(parts) > 1 and not np.isfinite(column).all():
                raise UndefinedError(f"The product {name!r} overflows. Rescale its variables.", ~np.isfinite(column))
        return design


def _among(design: Array, kept: Array, rows: int) -> Array:
    """Return the (term, row) design of some `kept` rows among all the rows, with NaN at the others."""
    if len(kept) == rows:
        return design
    whole = np.full((len(design), rows), np.nan)
    whole[:, kept] = design
    return whole


def _columns_of(factor: Factor, value: Any, levels: Any, reduced: bool) -> list[_FactorColumn]:
    from formulaic.transforms import ContrastsRegistry

    label = factor.label
    if levels is None:
        if isinstance(value, dict):
            return [_FactorColumn(f"{label}[{key}]", label, key) for key in value]
        return [_FactorColumn(label, label)]
    if len(levels) == 1 and reduced:
        raise ValueError(f"{label!r} has the one category {levels[0]!r}, so it explains nothing. Remove it.")
    try:
        contrast = getattr(ContrastsRegistry, factor.contrast[0])(*factor.contrast[1])
        coding = contrast.get_coding_matrix(list(levels), reduced_rank=reduced)
    except (ValueError, TypeError) as error:
        raise ValueError(f"The contrast in {label!r} does not suit {short_list(levels)}. {error}") from error
    pattern = contrast.get_factor_format(list(levels), reduced_rank=reduced)
    fields = contrast.get_coding_column_names(list(levels), reduced_rank=reduced)
    return [
        _FactorColumn(pattern.format(name=label, field=field), label, coding=column)
        for field, column in zip(fields, np.asarray(coding, dtype=float).T, strict=True)
    ]


def _scopes(terms: Sequence[Term], labels: list[str], categorical: Mapping[str, Any]) -> list[Any]:
    """Ask formulaic, on stand-ins for the factors, which of them drop a level in each term."""
    if not categorical:
        return [[[(label, False) for label in term.factors]] for term in terms]
    frame = pd.DataFrame(
        {f"f{i}": pd.Categorical([0, 1]) if label in categorical else [0, 1] for i, label in enumerate(labels)}
    )
    texts = [":".join(f"f{labels.index(label)}" for label in term.factors) or "1" for term in terms]
    spec: Any = _private.formula_as_written(texts).get_model_matrix(frame, context={}).model_spec
    return [
        [[(labels[int(f.factor.expr[1:])], f.reduced) for f in scope.factors] for scope in each.scoped_terms]
        for each in spec.structure
    ]


def _levels(factor: Factor, value: Any, orders: Mapping[str, list]) -> tuple[Any, ...]:
    """Return the levels that occur: those in a variable's own order first, and any others sorted."""
    seen = sorted(map(_plain, pd.unique(value)))
    order = orders.get(factor.variables[0], []) if isinstance(factor.tree, ast.Name) else []
    return tuple(dict.fromkeys([*(level for level in map(_plain, order) if level in seen), *seen]))


@plain_errors()
def learn_encoder(
    factors: Sequence[Factor], terms: Sequence[Term], columns: Mapping[str, Any], rows: int, orders: Mapping[str, list]
) -> Encoder:
    """Return the encoder of these terms, with levels and scales taken from the given rows."""
    variables = tuple(dict.fromkeys(name for factor in factors for name in factor.variables))
    data, missing = _read_all(variables, columns, rows)
    if variables and (missing.any() or not rows):
        raise ValueError(f"A formula learns from complete rows, and {missing.sum()} of these {rows} are not.")
    states: dict[str, Any] = {}
    values, levels = {}, {}
    centred = any(not term.factors for term in terms)
    for factor in factors:
        value = values[factor.label] = expressions.evaluate(factor.tree, data, states, centred)
        if factor.categorical or expressions.is_text(value):
            levels[factor.label] = factor.levels or _levels(factor, value, orders)
            _codes(factor.label, value, levels[factor.label])
            _limit(len(levels[factor.label]), [factor.label], rows)
    named = {factor.label: factor for factor in factors}
    names: list[str] = []
    products, owners = [], []
    for term, scopes in zip(terms, _scopes(terms, list(named), levels), strict=True):
        for scope in scopes:
            parts = [_columns_of(named[f], values[f], levels.get(f), reduced) for f, reduced in scope]
            _limit(len(names) + np.prod([float(len(part)) for part in parts]), term.factors, rows)
            for choice in itertools.product(*parts[::-1]):  # the first factor varies fastest
                names.append(":".join(part.name for part in choice[::-1]) or "Intercept")
                products.append(choice)
                owners.append(term)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"The formula gives two columns called {twice!r}. Rename the variable.")
    spatial = tuple(i for i, term in enumerate(owners) if term.spatial)
    cycles = {label for label, factor in named.items() if expressions.called(factor.tree) == "cycle"}
    groups = tuple(next(iter(cycles.intersection(owners[i].factors)), names[i]) for i in spatial)
    dynamic = tuple((i, term.ar) for i, term in enumerate(owners) if term.dynamic)
    text = tuple(name for name in variables if expressions.is_text(data[name]))
    learnt = tuple(factors), text, states, levels, tuple(products)
    return Encoder(tuple(names), variables, spatial, groups, dynamic, *learnt)


def _limit(count: float, labels: Sequence[str], rows: int) -> None:
    advice = "If it holds numbers as text, convert it with .astype(float); otherwise use fewer categories."
    what = f"With {':'.join(labels)!r}, the design's {count:,.0f} columns"
    if count > _MOST_COLUMNS:
        raise ValueError(f"{what} are more than the {_MOST_COLUMNS:,} allowed. {advice}")
    if count * rows > _SMALL_DESIGN:
        memory.require(8 * count * rows, what, advice)


def check_rank(matrix: Array, terms: Sequence[str]) -> None:
    """Raise `ValueError`, naming the terms, if a design's columns are collinear. Rows of NaN do not count."""
    matrix = np.asarray(matrix, dtype=float)
    if not len(terms):
        return
    matrix = matrix[np.isfinite(matrix).all(axis=1)]
    if len(matrix) < len(terms):
        raise ValueError(
            f"The formula has {len(terms)} coefficients, but there are only {len(matrix)} observed values. "
            "Remove terms, or add data."
        )
    largest = np.abs(matrix).max(axis=0)
    if not largest.all():
        raise ValueError(f"{terms[int(largest.argmin())]!r} is 0 wherever the response is observed. Remove it.")
    upper = np.linalg.qr(matrix / largest, mode="r")
    upper /= np.linalg.norm(upper, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(upper)) < _COLLINEAR)
    if dependent.size:
        last = int(dependent[0])
        weights = np.abs(np.linalg.solve(upper[:last, :last], upper[:last, last]))
        others = [terms[i] for i in np.flatnonzero(weights > _INVOLVED * weights.max()).tolist()]
        constant = others == ["Intercept"]
        raise ValueError(
            f"The terms {[*others, terms[last]]} are collinear: where the response is observed, "
            f"{terms[last]!r} is {'constant' if constant else 'a combination of the others'}. Remove it, "
            "or center(...) it if it varies by only a tiny share of its size."
        )
