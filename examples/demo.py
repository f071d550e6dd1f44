"""Watch an estimate tighten on the pedigree of an inbred herd.

The circuits are held far below what the network needs, so that there is something to watch, and
the exact answer is computed first, so that the error can be shown.
"""

import warnings

import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork
from sklearn.exceptions import ConvergenceWarning

from ccinfer import CollapsedCompilationInference

# An animal has 0, 1 or 2 copies of a gene, and each parent passes one on with these probabilities.
passes = np.array([[0.99, 0.01], [0.5, 0.5], [0.01, 0.99]])
inherits = np.array([np.convolve(sire, dam) for sire in passes for dam in passes]).T

rng, model = np.random.default_rng(0), DiscreteBayesianNetwork()
for animal in range(150):
    model.add_node(animal)
    if animal < 15:
        model.add_cpds(TabularCPD(animal, 3, [[0.25], [0.5], [0.25]]))
    else:
        parents = (animal - 1 - rng.choice(15, 2, replace=False)).tolist()
        model.add_edges_from((parent, animal) for parent in parents)
        model.add_cpds(TabularCPD(animal, 3, inherits, parents, [3, 3]))
herd = CollapsedCompilationInference(model, random_state=0).sample(1).iloc[0]
evidence = herd[sorted(model.get_leaves())].to_dict()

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
