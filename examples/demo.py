"""Watch an estimate tighten on `link`, a genetics network of 724 variables that pgmpy ships.

The circuits are held far below what the network needs, so that there is something to watch, and
the exact answer is computed first, so that the error can be shown.
"""

from importlib.resources import as_file, files

from ccinfer import CollapsedCompilationInference, read_model

with as_file(files("pgmpy") / "utils/example_models/link.bif.gz") as path:
    model = read_model(path)
leaves = sorted(model.get_leaves())
evidence = {leaf: model.get_cpds(leaf).state_names[leaf][-1] for leaf in leaves[::10]}

exact = CollapsedCompilationInference(model).fit(evidence=evidence).marginals_
infer = CollapsedCompilationInference(model, presolve=False, size_limit=50_000, random_state=0)

print("The first run also compiles the kernels, which takes about 20 seconds.")
print(f"{'samples':>8} {'widest 95% interval':>20} {'largest true error':>19}")
for n_samples in (100, 900, 9_000, 90_000):
    infer.partial_fit(evidence=evidence, n_samples=n_samples)
    error = max(
        abs(found.values - exact[name].values).max() for name, found in infer.marginals_.items()
    )
    print(
        f"{infer.n_samples_:>8,} {'±' + format(infer.history_[-1]['margin'], '.4f'):>20} {error:>19.4f}"
    )
