"""`group_partial` frees a marker only where another loading sets the factor's scale."""

import pytest

from pymlfa.spec.build import build_table
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.parser import parse


@pytest.mark.parametrize(
    ("others", "exempt", "free"),
    [
        ("x2 + x3 + 0*x4", "x1 x2 x3", [False, False]),
        ("x2 + x3 + 0*x4", "x1 x2", [True, True]),
        ("c(a1, a2, a3)*x2 + c(b1, b2, b3)*x3", "x1", [False, False]),
        ("c(a1, a2, a2)*x2 + c(b1, b2, b3)*x3", "x1", [False, True]),
        ("c(a1, a2, a3)*x2 + c(b1, b2, b3)*x3; a1 == a2", "x1", [True, False]),
        ("x2 + c(z, z, z)*x3; z == 0", "x1 x2", [False, False]),
        ("x2 + 0.5*x3", "x1 x2", [True, True]),
    ],
)
def test_only_a_tied_loading_that_is_not_zero_sets_the_scale(others, exempt, free):
    partial = tuple(f"f =~ {item}" for item in exempt.split())
    conventions = Conventions(group_equal=frozenset(["loadings"]), group_partial=partial)
    program = parse(f"f =~ x1 + {others}")
    markers = [
        x for x in build_table(program, conventions, "ABC").rows if x.key[1:] == ("=~", "x1")
    ]
    assert [row.free for row in markers] == [False, *free]
    assert all(row.free or row.value == 1 for row in markers)
    assert any("It stays fixed" in notice for notice in program.notices) == (not any(free))
