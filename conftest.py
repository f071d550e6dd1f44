"""The docstring and the tests of `ccinfer.torch` need PyTorch, which `make test` leaves out."""

from importlib.util import find_spec

collect_ignore = [] if find_spec("torch") else ["ccinfer/torch.py", "tests/test_torch.py"]
