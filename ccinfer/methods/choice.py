"""Which solvers stand by for a problem. Each says itself when it has a use for a turn."""

from ccinfer.compiled.request import signature_for
from ccinfer.engine.settings import Settings
from ccinfer.engine.solver import Method, Solved, Solver
from ccinfer.methods.backtracking.solver import Backtracking
from ccinfer.methods.beliefs.solver import Propagation
from ccinfer.methods.chains.solver import Chains
from ccinfer.methods.collapsed.planner import BeamPlanning, Planning, QuickPlanning
from ccinfer.methods.collapsed.solver import Collapsed
from ccinfer.methods.compiling.solver import Recalled
from ccinfer.methods.compiling.whole import WholeModel
from ccinfer.methods.counting.compiled import TopDown
from ccinfer.methods.counting.external import Ganak
from ccinfer.methods.counting.guided import Guided
from ccinfer.methods.counting.logic import has_constraints, is_mostly_logic
from ccinfer.methods.counting.satisfy import Satisfy
from ccinfer.methods.elimination.ordering import Ordering
from ccinfer.methods.elimination.solver import Tables
from ccinfer.methods.forward.solver import Forward
from ccinfer.methods.gates.compiled import GateDiagrams
from ccinfer.methods.gates.simulated import Simulation
from ccinfer.methods.metropolis.solver import Metropolis
from ccinfer.methods.modes.solver import Modes
from ccinfer.methods.particles.solver import Particles
from ccinfer.methods.search.marginal import MarginalSearch
from ccinfer.methods.search.proof import Toulbar2Proof
from ccinfer.methods.search.solver import Search
from ccinfer.methods.substitution.solver import Substituting
from ccinfer.model.graph import FactorGraph
from ccinfer.model.question import Problem
from ccinfer.native.process import is_installed
from ccinfer.structure.peeling import is_wider_than

Portfolio = list[type[Solver]]

_FEW_ENTRIES = 2**21  # whose copies are within what any run may take
_SOLVABLE_BITS = 36.0  # in the largest cluster of a quick order


def choose(problem: Problem, settings: Settings) -> Portfolio:
    """Return the solvers for a question."""
    is_search = problem.question.maximize and settings.method != "collapsed"
    method = _searches if is_search else METHODS[settings.method]
    portfolio = list(method(problem, settings))
    if has_constraints(problem.graph) and is_installed("pysat"):
        portfolio += [Satisfy] if problem.question.maximize else [Satisfy, Guided]
    return portfolio


def compilers(request: Problem, settings: Settings) -> Portfolio:
    """Return the solvers for a request to compile."""
    if not settings.presolve:
        return [] if settings.method == "chains" else [Ordering, WholeModel]
    # Tables can be conditioned on a cutset, unless they already have a batch of rows.
    signature = signature_for(request)
    is_plain = not (signature.given or signature.inputs or signature.outputs)
    return [Ordering, Tables if is_plain else WholeModel, *_for_logic(request, settings)]


def _for_logic(problem: Problem, settings: Settings) -> Portfolio:
    """Return the exact solvers that gain from zeros."""
    if not settings.presolve or problem.summed:
        return []
    portfolio: Portfolio = [kind for kind in (Substituting, Backtracking) if kind.suits(problem)]
    if is_mostly_logic(problem.graph):
        portfolio.append(GateDiagrams)
        if TopDown.suits(problem):
            portfolio.append(TopDown)
    return portfolio


def _all(problem: Problem, settings: Settings) -> Portfolio:
    portfolio: Portfolio = [*_exact(problem, settings), *_for_logic(problem, settings)]
    is_directed = problem.network.is_directed
    if Metropolis.suits(problem, settings):
        portfolio.append(Metropolis)
        if _has_no_room_for_copies(problem, settings):
            return portfolio
    elif is_directed and _has_no_room_for_copies(problem, settings):
        return [*portfolio, Forward]
    portfolio += [Planning, Propagation]
    if is_mostly_logic(problem.graph):
        if settings.presolve and Ganak.suits(problem) and is_installed("pyganak"):
            portfolio.append(Ganak)
        if Simulation.suits(problem):
            portfolio.append(Simulation)
    if Particles.suits(problem):
        portfolio.append(Particles)
    if is_directed:
        portfolio.append(Forward)
    return [*portfolio, Chains, Modes, QuickPlanning]


def _has_no_room_for_copies(problem: Problem, settings: Settings) -> bool:
    """Most solvers copy each table several times. A function's is small once it is known."""

    def is_too_large(graph: FactorGraph) -> bool:
        entries = sum(factor.log_values.size for factor in graph.factors)
        return entries > max(settings.memory / 8, _FEW_ENTRIES)

    return is_too_large(problem.graph) and not is_too_large(problem.functions.weights)


def _collapsed(problem: Problem, settings: Settings) -> Portfolio:
    return [*_exact(problem, settings), Planning, QuickPlanning]


def _chains(problem: Problem, settings: Settings) -> Portfolio:
    return [*_exact(problem, settings), Chains] if settings.presolve else [Chains]


def _searches(problem: Problem, settings: Settings) -> Portfolio:
    """A beam search also ends in a proof, but is slower to get there than toulbar2."""
    if problem.summed:
        return [Ordering, Planning, MarginalSearch]
    portfolio: Portfolio = [Search, *_for_logic(problem, settings)]
    if not Toulbar2Proof.suits(problem):
        return [*portfolio, *_exact(problem, settings), Planning]
    is_large = problem.graph.cells(problem.graph.cardinalities) > 2**_SOLVABLE_BITS
    if is_large and is_wider_than(problem.graph, _SOLVABLE_BITS):
        return [*portfolio, Toulbar2Proof, BeamPlanning]
    return [*portfolio, *_exact(problem, settings), Planning, Toulbar2Proof]


def _exact(problem: Problem, settings: Settings) -> Portfolio:
    return [Ordering, Tables] if settings.presolve and not problem.summed else [Ordering]


METHODS: dict[str, Method] = {"auto": _all, "collapsed": _collapsed, "chains": _chains}
_SAVED: Portfolio = [
    *(Solved, Recalled, Ordering, Tables, Substituting, Backtracking),
    *(TopDown, GateDiagrams, Ganak, Satisfy, Toulbar2Proof),
    *(Planning, BeamPlanning, QuickPlanning, Collapsed),
    *(Propagation, Chains, Metropolis, Forward, Modes, Guided, Simulation, Particles),
    *(Search, MarginalSearch),
]
SOLVERS = {solver.kind: solver for solver in _SAVED}
"""Everything that can be saved."""
