"""What the examples in docstrings may use, and the tests that need PyTorch."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

collect_ignore = [] if find_spec("torch") else ["ccinfer/torch.py", "tests/test_torch.py"]


def example_inference():
    """It rains on a fifth of the days, and the grass is wet on nine in ten of those."""
    from pgmpy.factors.discrete import TabularCPD  # noqa: PLC0415
    from pgmpy.models import DiscreteBayesianNetwork  # noqa: PLC0415

    from ccinfer import CollapsedCompilationInference  # noqa: PLC0415

    model = DiscreteBayesianNetwork([("rain", "wet")])
    rain = TabularCPD("rain", 2, [[0.8], [0.2]])
    model.add_cpds(rain, TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]))
    return CollapsedCompilationInference(model)


@pytest.fixture(autouse=True)
def _names_in_examples(doctest_namespace):
    import ccinfer  # noqa: PLC0415

    doctest_namespace.update({name: getattr(ccinfer, name) for name in ccinfer.__all__})
    doctest_namespace.update(np=np, pd=pd, example_inference=example_inference)
    doctest_namespace["EXAMPLES"] = Path(__file__).parent / "examples"
