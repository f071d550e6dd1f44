"""A patient coughs. Why does that point to flu, and what should be checked next?"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from ccinfer import CollapsedCompilationInference, read_model
from ccinfer.inspection import evidence_impact, mutual_information, sensitivity, top_explanations
from ccinfer.plotting import plot_sensitivity

findings = {"cough": "yes", "smoker": "no", "season": "winter"}
infer = CollapsedCompilationInference(read_model(Path(__file__).with_name("clinic.bif")))
flu = infer.fit(evidence=findings).marginals_["flu"].get_value(flu="yes")
print(f"P(flu) = {flu:.2f}")

impact = evidence_impact(infer, "flu")
print(f"Without the {impact.index[0]}, it would be {impact['flu_yes'].iloc[0]:.2f}")

tests = mutual_information(infer, "flu", ["fever", "wheeze"])
print(f"Check {tests.index[0]} next")
for result in infer.model.states[tests.index[0]]:
    after = infer.query(["flu"], findings | {tests.index[0]: result}).get_value(flu="yes")
    print(f"  if it is {result}, P(flu) = {after:.2f}")
print(top_explanations(infer, 3, ["flu", "asthma"]).to_string(index=False))

figure = Figure(figsize=(9.5, 5.4), layout="constrained")
panels = figure.subplot_mosaic("ab;cc", height_ratios=[1, 2.2])
panels["a"].barh(impact.index[::-1], impact["flu_yes"][::-1] - flu, left=flu, color="#6b7886")
panels["a"].axvline(flu, color="black", linewidth=0.8)
panels["a"].set(title="P(flu) without each finding", xlim=(0, 1))
panels["b"].barh(tests.index[::-1], tests[::-1], color="#6b7886")
panels["b"].set(title="What each test would tell, in nats")
plot_sensitivity(sensitivity(infer, "flu", "yes").head(14), ax=panels["c"])
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
