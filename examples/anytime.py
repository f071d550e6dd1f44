"""Refine an estimate in steps, save it, carry on from the file, and draw the picture."""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.models import DiscreteMarkovNetwork

from ccinfer import CollapsedCompilationInference
from ccinfer.plotting import plot_convergence, plot_marginals

# Forty voters who all influence one another: exact inference would need 2**40 numbers.
rng, voters = np.random.default_rng(4), [f"voter {k}" for k in range(40)]
model = DiscreteMarkovNetwork(list(itertools.combinations(voters, 2)))
for pair in model.edges:
    agreement, states = rng.normal(0, 0.15), dict.fromkeys(pair, ("no", "yes"))
    model.add_factors(
        DiscreteFactor(pair, [2, 2], np.exp([agreement, -agreement, -agreement, agreement]), states)
    )

infer = CollapsedCompilationInference(model, size_limit=5_000, n_samples=200, random_state=0)
infer.fit(variables=voters[:4], evidence=dict.fromkeys(voters[-4:], "yes"))
with tempfile.TemporaryDirectory() as folder:
    infer.save(Path(folder, "voters.ccinfer"))
    infer = CollapsedCompilationInference.load(Path(folder, "voters.ccinfer"))
infer.partial_fit(n_samples=4_000)

low, high = infer.confidence_interval("voter 2")
print(f"After {infer.n_samples_:,} samples, P(voter 2 says yes) is {low[1]:.3f} to {high[1]:.3f}")

figure = Figure(figsize=(9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
plot_convergence(infer, "voter 2", ax=left)
plot_marginals(infer, ax=right)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=110)
