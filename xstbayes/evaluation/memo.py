"""Keep what the diagnosis, the criteria, the residuals and the plots of one fit would otherwise all compute."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from xstbayes.results.outcome import Outcome

Result = TypeVar("Result")


def once_per_fit(function: Callable[[Outcome], Result]) -> Callable[[Outcome], Result]:
    """Keep a function's result for as long as its outcome lives. It is kept apart, so a pickled fit does not grow.

    The result should be a few arrays the size of the data. It must not refer to the outcome, and nobody may change it.
    """
    results: WeakKeyDictionary[Outcome, Result] = WeakKeyDictionary()

    @wraps(function)
    def remembering(outcome: Outcome) -> Result:
        if outcome not in results:
            results[outcome] = function(outcome)
        return results[outcome]

    return remembering
