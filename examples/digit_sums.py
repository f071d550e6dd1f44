"""Learn to read digits from the sums of pairs alone. This needs ccinfer[plot,torch].

The images are the UCI optical digits, which ship with scikit-learn.
"""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork
from sklearn.datasets import load_digits

from ccinfer import CollapsedCompilationInference
from ccinfer.torch import log_partition

model = DiscreteBayesianNetwork([("a", "sum"), ("b", "sum")])
is_sum = np.arange(19)[:, None] == np.add.outer(range(10), range(10)).ravel()
model.add_cpds(
    TabularCPD("a", 10, [[0.1]] * 10),
    TabularCPD("b", 10, [[0.1]] * 10),
    TabularCPD("sum", 19, is_sum, ["a", "b"], [10, 10]),
)
compiled = CollapsedCompilationInference(model).compile()

torch.manual_seed(0)
pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
pixels = pixels.float() / 16 - 0.3
train, test = torch.randperm(len(digits)).split(1400)
layers = torch.nn.Linear(64, 64), torch.nn.ReLU(), torch.nn.Linear(64, 10), torch.nn.LogSoftmax(1)
reader = torch.nn.Sequential(*layers)
optimizer = torch.optim.Adam(reader.parameters(), lr=0.01)

accuracies = []
for _ in range(300):
    a, b = train[torch.randint(len(train), (2, 128))]
    sums = torch.nn.functional.one_hot(digits[a] + digits[b], 19).log()  # all that it is told
    logits = {"a": reader(pixels[a]), "b": reader(pixels[b]), "sum": sums}
    optimizer.zero_grad()
    (-log_partition(compiled, logits).mean()).backward()
    optimizer.step()
    accuracies.append((reader(pixels[test]).argmax(1) == digits[test]).float().mean().item())

figure = Figure(figsize=(6.5, 3), layout="constrained")
ax = figure.subplots()
ax.plot(accuracies)
ax.set(title="Digits, learned from sums", xlabel="steps", ylabel="held-out accuracy", ylim=(0, 1))
figure.savefig(sys.argv[1] if sys.argv[1:] else "digits.png", dpi=110)
print(f"Accuracy on single digits: {accuracies[-1]:.2f}")
