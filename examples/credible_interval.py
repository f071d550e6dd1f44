"""How sure is a posterior whose CPDs were learned from few rows? Draw the CPDs, and evaluate."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ccinfer import CollapsedCompilationInference, read_model

model = read_model(Path(__file__).with_name("clinic.bif"))
infer = CollapsedCompilationInference(model, random_state=0)
compiled = infer.compile({"fever": "high"})
rng = np.random.default_rng(0)


def draw_cpds(rows, draws=5000):
    """Each column of each CPD has a Dirichlet posterior, from a flat prior."""
    tables = {}
    for cpd in model.cpds:
        counts = np.ones(cpd.values.shape)
        cells = tuple(rows[v].map(cpd.name_to_no[v]).to_numpy(int) for v in cpd.variables)
        np.add.at(counts, cells, 1)
        gammas = rng.gamma(counts, size=(draws, *counts.shape))
        tables[cpd.variable] = gammas / gammas.sum(axis=1, keepdims=True)
    return tables


figure = Figure(figsize=(6.5, 3.2), layout="constrained")
ax = figure.subplots()
for count in (50, 500, 5000):
    flu = compiled.marginals(["flu"], parameters=draw_cpds(infer.sample(count)))["flu"][:, 1]
    low, high = np.quantile(flu, [0.025, 0.975])
    label = f"{count:,} rows: {low:.2f} to {high:.2f}"
    ax.hist(flu, np.linspace(0, 1, 101), density=True, alpha=0.6, label=label)
    print(label)
ax.axvline(compiled.marginals(["flu"])["flu"][0, 1], color="black", label="the true model")
ax.set(title="95% credible intervals", xlabel="P(flu | high fever)", yticks=[])
ax.legend(frameon=False)
figure.savefig(sys.argv[1] if sys.argv[1:] else "credible.png", dpi=110)
