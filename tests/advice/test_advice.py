"""Every call that an error or a warning advises is run, and its result checked."""

import ast
import re
import warnings
from pathlib import Path

import pytest

import xstbayes as stb
from tests.advice import about_data, about_fits  # noqa: F401
from tests.advice.following import CASES, MESSAGES

# pandas 2 warns of frame.stack(), and pandas 3 does not.
pytestmark = pytest.mark.filterwarnings("ignore:The previous implementation of stack")

# The notice of a long fit is logged. test_planning.py follows its advice.
LOGGED = "model=stb.GPP(knots="


def follow(case):
    with warnings.catch_warnings(action="ignore", category=stb.ConvergenceWarning):
        case()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_following_the_advice_works(case):
    follow(case)


def advising_texts():
    """Yield the fixed parts of each text in the package that names a method call and is not a docstring."""
    for path in Path(stb.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {id(part) for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in (node for node in nodes if id(node) not in skipped):
            parts = [
                getattr(part, "value", None) for part in (node.values if isinstance(node, ast.JoinedStr) else [node])
            ]
            parts = (
                [part for part in parts if isinstance(part, str)]
                if isinstance(node, ast.JoinedStr | ast.Constant)
                else []
            )
            if any(re.search(r"(?<!\\)\.[a-z_]\w+\(", part, re.IGNORECASE) for part in parts) and parts[0] != LOGGED:
                yield parts


def test_no_message_advises_a_call_that_is_not_run():
    for case in CASES:
        follow(case)
    patterns = [".*".join(map(re.escape, parts)) for parts in advising_texts()]
    assert len(patterns) > 60
    assert [each for each in patterns if not any(re.search(each, message, re.DOTALL) for message in MESSAGES)] == []
