"""A fault tree: how likely the top event is, what causes it, and what is worth improving."""

import math
import sys
from pathlib import Path

import pandas as pd

from ccinfer import CollapsedCompilationInference, read_model
from ccinfer.inspection import sensitivity, top_explanations

# Pass an Open-PSA file of your own. Its first gate that feeds no other is the top event.
model = read_model(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("cooling.xml"))
top, events = model.get_leaves()[0], model.get_roots()

infer = CollapsedCompilationInference(model).fit(variables=events, evidence={top: True})
error = "exact" if infer.is_exact_ else f"to within {2 * infer.log_partition_error_:.1%}"
print(f"P({top}) = {math.exp(infer.log_partition_):.3e}, {error}")

slopes = sensitivity(infer, top, True, evidence={}).query("state").set_index("variable")
causes = pd.DataFrame(
    {
        "chance": slopes["value"],
        "given the top event": {name: own.values[1] for name, own in infer.marginals_.items()},
        "Birnbaum": slopes["derivative"],
    }
)
print("\nThe likeliest causes")
print(causes.nlargest(5, "given the top event").to_string(float_format="{:.3g}".format))

print("\nThe most probable explanations")
for _, row in top_explanations(infer, 4).iterrows():
    share = math.exp(row["log_probability"] - infer.log_partition_)
    print(f"{share:6.1%}  {' and '.join(name for name in events if row[name])}")
