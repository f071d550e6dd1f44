"""`make test-torch` runs these, and the example that needs PyTorch."""

import subprocess
import sys

import pytest
import torch

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.torch import log_partition
from tests.models import garden, ising_grid
from tests.test_docs import run


def logits(*shape, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize("backend", ["sdd", "table", "enumeration"])
def test_gradcheck(backend):
    compiled = Infer(ising_grid(3), backend=backend, presolve=False).compile({8: 1})

    def total(likelihoods, for_all_rows, table):
        return log_partition(compiled, {0: likelihoods, 4: for_all_rows}, {10: table})

    assert torch.autograd.gradcheck(total, (logits(3, 2), logits(2), logits(3, 2, 2)))


def test_float32_and_logits_of_minus_infinity():
    rows = torch.tensor([[0.0, -torch.inf], [-torch.inf, -torch.inf]], requires_grad=True)
    found = log_partition(Infer(garden()).compile(), {"rain": rows})
    found.sum().backward()
    assert found.dtype == rows.grad.dtype == torch.float32
    assert found.exp().tolist() == pytest.approx([0.2, 0.0])
    assert rows.grad.tolist() == [[1, 0], [0, 0]]


def test_ccinfer_itself_does_not_import_the_adapter():
    script = "import sys, ccinfer; print('ccinfer.torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_digits_are_learned_from_their_sums(monkeypatch, capsys, tmp_path):
    printed = run(monkeypatch, capsys, "digit_sums.py", str(tmp_path / "digits.png"))
    assert float(printed.split()[-1]) > 0.85
