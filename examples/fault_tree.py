"""A plant's sequences, cut sets and importance, and its risk over time with a band around it."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ccinfer import CollapsedCompilationInference, read_model
from ccinfer.reliability import importance, minimal_cut_sets, read_parameters

PLANT, TOP, HOURS = Path(__file__).with_name("cooling.xml"), "core-damage", 72

model = read_model(PLANT, mission_time=HOURS)
infer = CollapsedCompilationInference(model)
for sequence, factor in infer.query(model.graph["sequences"], joint=False).items():
    print(f"{factor.values[1]:.3e}  {sequence}")

print("\nThe likeliest cut sets")
for row in minimal_cut_sets(infer, TOP, 5).itertuples():
    print(f"{row.probability:.3e}  {' and '.join(sorted(row.events))}")

measures = importance(infer, TOP).head(8)
print(f"\n{measures.to_string(float_format='{:.3g}'.format)}")

compiled = infer.compile({TOP: True})
times = np.linspace(0, 720, 25)
curve = np.exp(compiled.log_partition(parameters=read_parameters(PLANT, mission_time=times)))
band = []
for time in times:
    draws = read_parameters(PLANT, mission_time=time, draws=2000, random_state=0)
    band.append(np.quantile(np.exp(compiled.log_partition(parameters=draws)), [0.05, 0.95]))

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.barh(measures.index[::-1], measures["criticality"][::-1])
left.set(title=f"What matters in {HOURS} hours", xlabel="criticality")
right.plot(times, curve, label="at the mean rates")
right.fill_between(times, *np.transpose(band), alpha=0.25, label="90% of the draws")
right.set(title=f"P({TOP})", xlabel="mission time, hours", yscale="log")
right.legend(frameon=False, loc="lower right")
figure.savefig(sys.argv[1] if sys.argv[1:] else "reliability.png", dpi=110)
