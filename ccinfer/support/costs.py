"""The cost model: what each kind of work takes, in seconds on one core of our test machine.

Plans are priced with these and never with the clock, so that a seed repeats on any machine.
`examples/benchmarks/costs.py` measures them again.
"""

from typing import NamedTuple

DEFAULT_SECONDS = 10.0  # of work, for a call with no limit

EXACT_SHARE = 0.7  # of the time, for work that cannot be paused, as its forecast may be off
NEARLY_FREE = 0.3  # seconds; any estimate would take as long to load its kernels

# Structure
SECONDS_TO_ORDER_A_VARIABLE = 1e-4  # in one quick order
SECONDS_TO_CUT_PER_VARIABLE = 2e-5  # for one cutset in a series of growing ones
ANNEALING_MOVES_PER_SECOND = 1.2e7
REGROUPING_MOVES_PER_SECOND = 8e6

# Dense tables
SECONDS_PER_TABLE_ENTRY = 8e-10  # to read or write it
# A cell is one joint state of all the variables of a contraction.
SECONDS_PER_TABLE_CELL = 4e-10  # in plain loops
SECONDS_PER_MATRIX_CELL = 6e-11  # in a matrix product
SECONDS_PER_CONTRACTION = 1e-5
SECONDS_TO_ROUTE_A_PRODUCT = 1.5e-5
MOST_CELLS_PER_SECOND = 2e10  # even for matrix multiplication
SECONDS_PER_FRESH_BYTE = 8e-10  # for the system to hand over new pages
SECONDS_PER_LOG_CELL = 1.5e-8
SECONDS_PER_LOG_FACTOR = 3e-5
BYTES_PER_LOG_CELL = 24

SECONDS_TO_ELIMINATE_A_VARIABLE = 3e-5  # in Python, however small its tables

# Junction trees
SECONDS_TO_JOIN_A_VARIABLE = 2e-4
SECONDS_TO_JOIN_A_CELL = 3e-8
SECONDS_PER_JUNCTION_ENTRY = 1.5e-9
SECONDS_PER_CALL = 2e-5  # the fixed cost of one call from Python

# Circuits
SECONDS_PER_SDD_PAIR = 6e-10
SECONDS_PER_SDD_WEIGHT = 6e-10
SECONDS_PER_INPUT_WEIGHT = 1e-8  # to split it into a mantissa and an exponent
SECONDS_PER_SCALAR_PAIR = 1.5e-8  # upward and downward pass, for one row alone
_CACHED_EDGES = 1_000_000  # the size at which `cache_slowdown` is halfway to its limit
LEAST_SECONDS_TO_CONJOIN_A_CELL = 1e-6
SECONDS_TO_RECOMPILE_A_FACTOR = 1e-4

# The collapsed sampler
SECONDS_TO_PLAN_A_FACTOR = 1.2e-4  # for its quickest plan
SECONDS_PER_LOOKAHEAD_CELL = 3e-8  # in one sweep over the mini-buckets
SECONDS_PER_LOOKAHEAD_INPUT = 4e-5  # for each variable and factor in such a sweep
SECONDS_PER_SAMPLED_BIT = 1e-7
SECONDS_PER_LEVEL = 6e-5
SECONDS_PER_CHILD = 3e-8
SECONDS_PER_TERM = 1e-9
SECONDS_PER_ONLINE_STEP = 3e-4

# Markov chains, for all 64 together
SECONDS_PER_SITE_STATE = 3e-8
SECONDS_PER_LOOK_UP = 3e-9
SECONDS_TO_LAY_OUT_A_FACTOR = 2e-5
SECONDS_TO_LAY_OUT_AN_ENTRY = 1e-7
SECONDS_PER_WINDOW = 4e-4
SECONDS_PER_PASS = 6e-4
SECONDS_TO_COPY_A_STATE = 6e-10  # of one particle
SECONDS_TO_SUM_UP_A_STATE = 1e-6
SECONDS_PER_RESPONSE = 1e-7

# Message passing, and mean fields
SECONDS_PER_MESSAGE_TERM = 2e-9
SECONDS_PER_MESSAGE_STATE = 3e-8

# The search
SECONDS_PER_SEARCH_STEP = 2e-9
SECONDS_PER_SEARCH_MOVE = 4e-4

# Counting, and whole samples
SECONDS_TO_ENCODE_AN_ENTRY = 4e-6  # of a table, as clauses
SECONDS_PER_COUNTING_STEP = 2.5e-9
SECONDS_PER_COUNTED_EDGE = 1e-8
SECONDS_PER_SOLVE = 1e-5
SECONDS_PER_SOLVED_LITERAL = 3e-9
SECONDS_PER_FORWARD_STEP = 4e-9
SECONDS_PER_BACKTRACKING_STEP = 1.5e-9
SECONDS_PER_LISTED_STATE = 5e-9

# Functions
SECONDS_TO_FIND_A_FUNCTION = 3e-5
SECONDS_TO_SUBSTITUTE_A_CELL = 1.5e-8
SECONDS_PER_METROPOLIS_STEP = 3.5e-9

# Gates
SECONDS_TO_FIND_A_GATE = 6e-5  # in a small table
SECONDS_PER_DIAGRAM_STEP = 1.5e-7
DIAGRAM_STEPS_PER_CALL = 50
SECONDS_PER_SIMULATED_WIRE = 1e-11  # in one sample
SECONDS_PER_SIMULATED_EVENT = 1e-8  # in one sample

# Starting up
SECONDS_TO_LOAD_A_KERNEL = 0.3  # the first, from numba's cache
SECONDS_TO_START_A_PROCESS = 3.0  # which has to import the libraries


def cache_slowdown(edges: float) -> float:
    """Return how much dearer an edge is to count in a circuit that waits for main memory."""
    return 1 + edges / (edges + _CACHED_EDGES)


class CircuitCosts(NamedTuple):
    """Rough costs of a backend, before anything is compiled.

    The defaults are for a backend that a user has written.
    """

    edges_per_cell: float = 1.0
    edges_per_variable: float = 0.0
    compile_seconds_per_edge: float = 0.0
    count_seconds_per_edge: float = 1e-7
    bytes_per_edge: float = 100.0
    online_seconds_per_edge: float = 2e-7
    online_seconds_per_variable: float = 4e-6
    """What one count during online sampling costs, with the products that lead up to it."""
    online_bytes_per_edge: float = 100.0
    regrouped_seconds_per_cell: float | None = None
    """If the backend regroups the products of a large tree, what a cell then costs in all."""

    @property
    def seconds_per_cell(self) -> float:
        """The cost of an exact answer, for each cell of a tree large enough to be searched for."""
        per_edge = self.compile_seconds_per_edge + self.count_seconds_per_edge
        return self.regrouped_seconds_per_cell or self.edges_per_cell * per_edge


SDD = CircuitCosts(
    edges_per_cell=1.7,
    edges_per_variable=50.0,
    compile_seconds_per_edge=1.6e-6,
    count_seconds_per_edge=4.5e-10,
    bytes_per_edge=300.0,
    online_seconds_per_edge=1e-8,
    online_bytes_per_edge=24.0,
)
SDD_MAXIMA = SDD._replace(count_seconds_per_edge=SECONDS_PER_SCALAR_PAIR / 3)
TABLES = CircuitCosts(
    count_seconds_per_edge=3e-9,
    bytes_per_edge=16.0,
    online_seconds_per_edge=1e-8,
    online_seconds_per_variable=3e-4,
    online_bytes_per_edge=16.0,
    regrouped_seconds_per_cell=1.5e-9,
)
MAXIMA = CircuitCosts(
    count_seconds_per_edge=SECONDS_PER_LOG_CELL, bytes_per_edge=BYTES_PER_LOG_CELL
)
ENUMERATION = CircuitCosts(count_seconds_per_edge=2e-7)
