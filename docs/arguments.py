"""List arguments on the API page as their docstrings mean them.

Griffe splits "x, y" into two entries, each with the type and the default of the first. And of a set of choices it takes
the first for the default.
"""

from itertools import groupby
from typing import Any

import griffe


def entry(group: list[griffe.DocstringParameter], signature: griffe.Parameters) -> griffe.DocstringParameter:
    first = group[0]
    if len(group) > 1:
        return griffe.DocstringParameter(", ".join(each.name for each in group), description=first.description)
    if first.name in signature:
        first.value = signature[first.name].default
    return first


class Arguments(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        for section in obj.docstring.parsed if obj.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                groups = groupby(section.value, lambda each: each.description)
                section.value = [entry(list(group), obj.parameters) for _, group in groups]
