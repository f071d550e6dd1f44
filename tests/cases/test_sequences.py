"""Sequences as users have them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DynamicBayesianNetwork

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer import learn_parameters
from ccinfer.compat import DBNInference
from ccinfer.gates import NoisyOr
from tests.cases.helpers import hmm, read


def sequences(name, runs, first=0):
    width = max(map(len, runs))
    rows = [[*run, *[None] * (width - len(run))] for run in runs]
    return pd.DataFrame(rows, columns=[(name, first + t) for t in range(width)])


def heard(call):
    """The result, or None if the user was told by a warning or a ValueError."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = call()
        except ValueError:
            return None
    return None if any(issubclass(w.category, UserWarning) for w in caught) else found


def test_learning_keeps_a_node_outside_the_plate_constant(tmp_path):
    """GeNIe plates: a wet site is wet in every slice, after learning as before it."""
    model = read(tmp_path, "moss.xdsl", """<smile version="1.0" id="n"><nodes>
<cpt id="site"><state id="dry"/><state id="wet"/><probabilities>0.5 0.5</probabilities></cpt>
<cpt id="moss" dynamic="plate"><state id="no"/><state id="yes"/><parents>site</parents>
<probabilities>0.9 0.1 0.2 0.8</probabilities></cpt></nodes>
<dynamic numslices="3"><cpt id="moss" order="1"><parents>moss</parents>
<probabilities>0.9 0.1 0.6 0.4 0.5 0.5 0.1 0.9</probabilities></cpt>
</dynamic></smile>""")  # fmt: skip
    rows = sequences(
        "moss", [["no", "no", "yes"], ["no"] * 3, ["yes"] * 3, ["no", "yes", "yes"]] * 5
    )
    rows["site", 0] = ["dry", "dry", "wet", "wet"] * 5
    learned = learn_parameters(model, rows)
    assert Infer(learned).query([("site", 5)], {("site", 0): "wet"}).values[1] == pytest.approx(1)


def test_uneven_sequences_give_the_counted_transitions():
    """hmmlearn 381: nothing is hidden, so the answer is a count, however uneven the lengths."""
    runs = ["aa"] * 500 + ["bb"] * 500 + ["ab" * 40]
    chain = DynamicBayesianNetwork([(("s", 0), ("s", 1))])
    learned = learn_parameters(chain, sequences("s", runs), pseudo_counts=0)
    assert learned.get_cpds(("s", 1)).get_values()[0, 0] == pytest.approx(500 / 540, abs=1e-3)


def test_learning_does_not_silently_open_forbidden_moves():
    """hmmlearn 330, 344, 65: a left-to-right model stays so, or the user is told."""
    moves = [[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]]
    model = hmm([1, 0, 0], moves, np.eye(3) * 0.7 + 0.1)
    rows = sequences("x", [[0, 0, 1, 1, 2, 2], [0, 1, 1, 2, 2, 2], [0, 0, 0, 1, 2, 2]] * 3)
    learned = heard(lambda: learn_parameters(model, rows))
    assert learned is None or learned.get_cpds(("z", 1)).get_values()[0, 2] == 0


def test_slices_numbered_from_one_are_not_silently_shifted():
    """A table pivoted on visits 1, 2, 3 has no slice 0, which must not be invented in silence."""
    rows = sequences("s", ["aaa"] * 4 + ["abb"] * 6 + ["aba"] * 2, first=1)
    chain = DynamicBayesianNetwork([(("s", 0), ("s", 1))])
    learned = heard(lambda: learn_parameters(chain, rows))
    assert learned is None or learned.get_cpds(("s", 0)).values[0] == pytest.approx(13 / 14)


def test_a_noisy_or_learns_from_columns_of_yes_and_no():
    """pgmpy 1386's scenario: parents with no CPD take their states from the columns."""
    model = DiscreteBayesianNetwork([("mould", "cough")])
    model.add_cpds(NoisyOr("cough", {"mould": 0.5}, leak=0.1))
    cough = [True] * 60 + [False] * 40 + [True] * 20 + [False] * 80
    rows = pd.DataFrame({"mould": ["yes"] * 100 + ["no"] * 100, "cough": cough})
    infer = Infer(learn_parameters(model, rows, pseudo_counts=0))
    assert infer.query(["cough"], {"mould": "yes"}).values[1] == pytest.approx(0.6, abs=0.01)


def test_filtering_takes_virtual_evidence():
    """pgmpy 1629: an unsure reading in one slice, as `query` already allows."""
    infer = DBNInference(hmm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]]))
    unsure = [TabularCPD(("x", 1), 2, [[0.25], [0.75]])]
    found = infer.forward_inference([("z", 1)], virtual_evidence=unsure)
    assert found["z", 1].values[1] == pytest.approx(0.65)
