"""`ccinfer warm-up` leaves nothing for a later call to compile."""

import ast
import json
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "ccinfer"
SCRIPT = """
import json
from ccinfer.cli import main
from ccinfer.jit.decorators import KERNELS

assert main(["warm-up"]) == 0
print(json.dumps({f"{k.__module__}.{k.__name__}": len(k.signatures) for k in KERNELS}))
"""


def called_by_kernels():
    trees = (ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py"))
    functions = (n for tree in trees for n in tree.body if isinstance(n, ast.FunctionDef))
    kernels = (f for f in functions if any("kernel" in ast.unparse(d) for d in f.decorator_list))
    return {node.id for f in kernels for node in ast.walk(f) if isinstance(node, ast.Name)}


def test_every_kernel_is_put_to_work():
    loaded = json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT]))
    idle = {name.rpartition(".")[2] for name, count in loaded.items() if not count}
    assert len(loaded) > 50
    assert idle - called_by_kernels() == set()
