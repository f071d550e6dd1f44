"""From a raw table with gaps to a cross-validated score, and the reasons for one prediction.

The data are the UCI Wine set, which ships with scikit-learn.
"""

import numpy as np
from pgmpy.estimators import TreeSearch
from sklearn.datasets import load_wine
from sklearn.model_selection import StratifiedKFold

from ccinfer import CollapsedCompilationInference, PosteriorClassifier
from ccinfer.inspection import evidence_impact

X, y = load_wine(return_X_y=True, as_frame=True)
X = X.mask(np.random.default_rng(0).random(X.shape) < 0.2)  # a fifth of the cells go missing


def fit(X, y):
    """pgmpy's search needs whole, discrete rows. The CPDs are learned from the raw ones."""
    rough = (X.median() < X).astype(int).assign(cultivar=y)
    search = TreeSearch(rough, root_node=X.columns[0], n_jobs=1)
    structure = search.estimate("tan", class_node="cultivar", show_progress=False)
    inference = CollapsedCompilationInference(structure)
    return PosteriorClassifier(inference, "cultivar", learn=True, bins=3).fit(X, y)


scores = []
for train, test in StratifiedKFold(3, shuffle=True, random_state=0).split(X, y):
    classifier = fit(X.iloc[train], y.iloc[train])
    scores.append(classifier.score(X.iloc[test], y.iloc[test]))

row = X.iloc[test[:1]]
print(f"Row {row.index[0]} is of cultivar {classifier.predict(row)[0]}. Without each finding:")
print(evidence_impact(classifier.inference_, "cultivar", row.iloc[0].to_dict()).head(4).round(3))
print(f"Accuracy: {np.mean(scores):.2f}")
