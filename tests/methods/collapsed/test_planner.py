"""How many variables a plan cuts."""

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.backends.sdd import SddBackend
from ccinfer.engine.shared_state import SharedState
from ccinfer.methods.collapsed.cutset.planner import CutsetPlanner
from ccinfer.model.conversion import to_network
from ccinfer.model.question import Evidence, Question, pose
from ccinfer.structure.portfolio import find_tree
from ccinfer.support.budget import Budget
from ccinfer.support.steps import finish
from tests.models import ising_clique, ising_grid


def plan_to_the_end(model, **options):
    problem = pose(to_network(model), Question(Evidence(), None))
    tree, budget = find_tree(problem.structure, 1e-6, 1.0), Budget(2**31, seconds=60)
    planner = CutsetPlanner(problem, Infer(**options)._settings, SharedState(), tree, budget)
    return finish(planner.to_the_end(), budget).plan


def test_circuits_that_turn_out_too_large_cost_only_a_few_more_cuts(monkeypatch):
    model, predict = ising_grid(13), SddBackend.predict_size
    foreseen = plan_to_the_end(model, size_limit=25_000)
    monkeypatch.setattr(SddBackend, "predict_size", lambda *given: predict(*given) / 4)
    assert len(plan_to_the_end(model, size_limit=25_000).cutset) <= len(foreseen.cutset) + 3


def test_cuts_that_add_no_work_are_made_to_save_compiling():
    """Each halves the circuit of a complete graph. There is time to compile 2**20 cells."""
    assert len(plan_to_the_end(ising_clique(26, coupling=0.1)).order) <= 15
