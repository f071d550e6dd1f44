"""What the examples in docstrings may use, and the tests that need PyTorch."""

from importlib.util import find_spec

import numpy as np
import pytest

collect_ignore = [] if find_spec("torch") else ["ccinfer/torch.py", "tests/test_torch.py"]


@pytest.fixture(autouse=True)
def _numpy_in_examples(doctest_namespace):
    doctest_namespace["np"] = np
