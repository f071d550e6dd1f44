"""Watch an estimate tighten on `pigs`, a pedigree of 441 variables that pgmpy ships.

The circuits are held far below what the network needs, so that there is something to watch, and
the exact answer is computed first, so that the error can be shown.
"""

import warnings
from importlib.resources import as_file, files

from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference, read_model

with as_file(files("pgmpy") / "utils/example_models/pigs.bif.gz") as path:
    model = read_model(path)
herd = CollapsedCompilationInference(model, random_state=0).sample(1).iloc[0]
evidence = herd[sorted(model.get_leaves())[::3]].to_dict()

exact = CollapsedCompilationInference(model).fit(evidence=evidence).marginals_
infer = CollapsedCompilationInference(model, presolve=False, size_limit=10_000, random_state=0)

warnings.simplefilter("ignore", ConvergenceWarning)  # the first rows are meant to be poor
print("The first run also compiles the kernels, which takes about half a minute.")
print("samples   widest 95% interval   largest true error")
for n_samples in (100, 900, 9_000, 40_000):
    found = infer.partial_fit(evidence=evidence, n_samples=n_samples).marginals_
    error = max(abs(found[name].values - exact[name].values).max() for name in exact)
    margin = f"+-{infer.history_[-1]['margin']:.4f}"
    print(f"{infer.n_samples_:>7,} {margin:>21} {error:>20.4f}")
