"""The options of a fit, the pairs of them that are refused, and a few dozen cases that cover every other pair.

A new option joins `OPTIONS`, and `building.py` says what it does to the data and to the call.
"""

import itertools
import random

LINKED = ("poisson", "negative_binomial", "binomial", "gamma", "tweedie")
#: Each option's values, the plainest first.
OPTIONS = {
    "model": ("separable", "gp", "ar", "gpp", "spde", "dynamic_lm", "temporal_basis", "sum"),
    "family": ("gaussian", "student", *LINKED),
    "transform": (None, "log", "sqrt"),
    "censor": (None, "number", "variable"),
    "offset": (False, True),
    "nugget": (False, True),
    "error": (False, True),
    "varying": (None, "spatial", "dynamic"),
    "geometry": ("plane", "globe", "anisotropic", "vertical"),
    "responses": (1, 2),
    "segments": (1, 2),
    "gaps": (None, "scattered", "whole"),
    "method": ("laplace", "ml", "reml", "mcmc"),
}
PLAIN = {option: values[0] for option, values in OPTIONS.items()}

_SEVERAL = ("responses", [2])
# Two options with the values that do not go together, and words that both the error and docs/models.md have.
_REFUSALS = [
    (("family", LINKED), ("transform", ["log", "sqrt"]), "takes no transform"),
    (("family", LINKED), ("censor", ["number", "variable"]), "is for normal or Student's errors"),
    (("family", LINKED), ("method", ["mcmc"]), "has no MCMC"),
    (("model", ["spde"]), ("geometry", ["vertical"]), "vertical="),
    (("model", ["ar", "dynamic_lm", "temporal_basis"]), _SEVERAL, "takes one response"),
    (("family", ["student", *LINKED]), _SEVERAL, "have normal errors with one nugget each"),
    (("nugget", [True]), _SEVERAL, "have normal errors with one nugget each"),
    (("error", [True]), _SEVERAL, "have normal errors with one nugget each"),
    (("offset", [True]), _SEVERAL, "cannot take spatial, dynamic or offset terms"),
    (("varying", ["spatial", "dynamic"]), _SEVERAL, "cannot take spatial, dynamic or offset terms"),
]
#: The words for each refused pair of (option, value).
REFUSED = {
    frozenset({(first, one), (second, other)}): words
    for (first, ones), (second, others), words in _REFUSALS
    for one, other in itertools.product(ones, others)
}
# The next case is the best of so many tries.
_TRIES = 10


def pairs_in(case):
    return {frozenset(pair) for pair in itertools.combinations(case.items(), 2)}


def allowed_pairs():
    choices = [(option, value) for option, values in OPTIONS.items() for value in values]
    pairs = (frozenset((one, other)) for one, other in itertools.combinations(choices, 2) if one[0] != other[0])
    return [pair for pair in pairs if pair not in REFUSED]


def _case_around(pair, uncovered, rng):
    """Give each other option, in a random order, the value that covers the most new pairs."""
    case = dict(sorted(pair))
    for option in rng.sample(list(OPTIONS), len(OPTIONS)):
        if option not in case:
            gains = {}
            for value in rng.sample(OPTIONS[option], len(OPTIONS[option])):
                pairs = {frozenset({(option, value), chosen}) for chosen in case.items()}
                if not pairs & REFUSED.keys():
                    gains[value] = len(pairs & uncovered)
            case[option] = max(gains, key=gains.get)
    return {option: case[option] for option in OPTIONS}


def covering_cases(seed):
    """Return cases among which every pair that is allowed occurs."""
    rng, cases, left = random.Random(seed), [], allowed_pairs()
    while left:
        uncovered = set(left)
        tries = [_case_around(left[0], uncovered, rng) for _ in range(_TRIES)]
        cases.append(max(tries, key=lambda case: len(pairs_in(case) & uncovered)))
        covered = pairs_in(cases[-1])
        left = [pair for pair in left if pair not in covered]
    return cases


def tiled_cases(seed):
    """Return a few cases in which every value that tiles take occurs."""
    untiled = {("model", "gpp"), ("model", "spde"), ("model", "dynamic_lm")}
    candidates = [case | {"method": "laplace"} for case in covering_cases(seed) if not untiled & case.items()]
    left, cases = set().union(*(case.items() for case in candidates)), []
    while left:
        cases.append(max(candidates, key=lambda case: len(left & case.items())))
        left -= cases[-1].items()
    return cases


def name_of(case):
    """Name the options that are not plain."""
    changed = {option: value for option, value in case.items() if value != PLAIN[option]}
    return "-".join(option if value is True else f"{option}={value}" for option, value in changed.items()) or "plain"
