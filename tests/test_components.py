"""Items that share keys are grouped, and keep their order."""

import pytest

from pyro_hams.components import find_components


@pytest.mark.parametrize(
    ("words", "groups"),
    [
        ([], []),
        (["", ""], [[""], [""]]),
        (["x", "a", "c", "", "ab", "bc", "xx"], [["x", "xx"], ["a", "c", "ab", "bc"], [""]]),
    ],
)
def test_words_are_linked_by_their_letters(words, groups):
    assert find_components(words, list) == groups
