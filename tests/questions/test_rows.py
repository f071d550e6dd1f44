import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference, ImpossibleEvidenceError
from ccinfer.compiled.dense import Dense
from tests.models import Truth, example, ising_grid, random_case

Infer = CollapsedCompilationInference
OPTIONS = [{}, {"presolve": False}, {"presolve": False, "size_limit": 3, "n_samples": 10**5}]


@pytest.mark.parametrize("options", OPTIONS, ids=["tables", "sdd", "row by row"])
@pytest.mark.parametrize("seed", range(12))
def test_rows_equal_brute_force(seed, options):
    (model, _), rng = random_case(seed), np.random.default_rng(seed)
    if Truth(model).total == 0:
        model, _ = random_case(seed + 1)
    sizes, names = model.get_cardinality(), list(model.nodes)
    frame = pd.DataFrame({name: rng.integers(sizes[name], size=6) for name in names[1:]})
    frame = frame.mask(rng.random(frame.shape) < rng.choice([0, 0.6], frame.shape[1]))
    truths = [Truth(model, row.dropna().astype(int).to_dict()) for _, row in frame.iterrows()]
    infer, totals = Infer(model, **options), np.array([truth.total for truth in truths])
    assert_allclose(np.exp(infer.log_likelihood(frame)), totals / Truth(model).total, rtol=1e-9)
    found = infer.predict_proba(frame[totals > 0], names[:2])
    expected = [np.append(t.posterior(names[0]), t.posterior(names[1])) for t in truths if t.total]
    assert_allclose(found.to_numpy().ravel(), np.ravel(expected), atol=1e-9)
    assert found.attrs["exact"]


def test_labels_index_and_dtypes_as_people_hold_them():
    frame = pd.DataFrame(
        {
            "smoke": pd.Categorical([" YES", None, "no"]),
            "xray": pd.array([None] * 3, dtype="string"),
        },
        index=list("abc"),
    )
    found = Infer(example("asia")).predict_proba(frame, ["lung"])
    assert (list(found.index), list(found.columns)) == (list("abc"), ["lung_yes", "lung_no"])
    assert_allclose(found["lung_yes"], [0.1, 0.055, 0.01])


def test_equal_rows_are_computed_once(monkeypatch):
    lanes, count = [], Dense.gradient
    monkeypatch.setattr(
        Dense, "gradient", lambda self, rows, b: lanes.append(len(rows)) or count(self, rows, b)
    )
    found = Infer(example("asia")).predict_proba(
        pd.DataFrame({"smoke": ["yes", "no"] * 500}), ["lung"]
    )
    assert (lanes, len(found)) == ([2], 1000)


def test_a_bad_row_is_reported_by_its_index():
    infer = Infer(example("asia"))
    frame = pd.DataFrame(
        {"lung": ["yes", "yes", "no"], "either": ["yes", "no", "no"]}, index=[10, 20, 30]
    )
    with pytest.raises(ImpossibleEvidenceError, match=r"index 20\."):
        infer.predict_proba(frame, ["smoke"])
    assert infer.log_likelihood(frame)[20] == -np.inf
    with pytest.raises(ValueError, match=r"In row 30: .* no state 'maybe'"):
        infer.log_likelihood(frame.assign(lung=["yes", "yes", "maybe"]))
    with pytest.raises(TypeError, match="DataFrame"):
        infer.log_likelihood(frame.to_numpy())


def test_estimated_rows_are_marked():
    infer = Infer(ising_grid(7), presolve=False, size_limit=300, n_samples=20, random_state=0)
    assert not infer.predict_proba(pd.DataFrame({0: [1]}), [5]).attrs["exact"]
