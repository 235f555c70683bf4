import doctest

import pytest

from gstream import analysis, detector


@pytest.mark.parametrize("module", [analysis, detector])
def test_docstring_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
