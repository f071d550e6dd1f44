"""Diagnose one condition of the `alarm` network from patchy records, as a classifier."""

from importlib.resources import as_file, files

import numpy as np
from sklearn.model_selection import cross_val_score

from ccinfer import CollapsedCompilationInference, PosteriorClassifier, read_model

with as_file(files("pgmpy") / "utils/example_models/alarm.bif.gz") as path:
    model = read_model(path)
infer = CollapsedCompilationInference(model, random_state=0)

patients = infer.sample(2_000)
X, y = patients[sorted(model.get_leaves())], patients["HYPOVOLEMIA"]
X = X.mask(np.random.default_rng(0).random(X.shape) < 0.3)  # not every reading is taken

scores = cross_val_score(PosteriorClassifier(infer, "HYPOVOLEMIA"), X, y, scoring="roc_auc")
print(f"Area under the ROC curve: {scores.mean():.2f}")
