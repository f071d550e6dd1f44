"""Choose larger moves for the variables that are seen to mix slowly."""

import math

import numpy as np

from ccinfer.engine.settings import Settings
from ccinfer.methods.chains.collapse import SHARP
from ccinfer.methods.chains.long_run import LongRun
from ccinfer.methods.chains.model import WINDOW_EDGES, ChainModel, Moves
from ccinfer.methods.chains.simd import CHAINS, CHUNK
from ccinfer.methods.chains.windows import region_around
from ccinfer.support.budget import Budget

_SLOW = 40  # sweeps for each independent sample
_MOST_REGIONS = 3
_SECONDS_FOR_REGIONS = 1.5  # the most that compiling them takes, which cannot be paused
_CANDIDATES_PER_REGION = 4  # of the slowest ties, that are tried as centres
_BLOCKS_SHARE = 2  # the blocks' states in all, against those of the single variables


def better_moves(model: ChainModel, run: LongRun, settings: Settings, budget: Budget) -> Moves:
    """Draw slow variables together where a sharp table ties them, and the slowest by regions."""
    graph = model.graph
    ties = _slow_ties(model, run)
    blocks = dict.fromkeys(model.moves.blocks)  # an ordered set
    room = _BLOCKS_SHARE * model.offsets[-1]
    room -= sum(map(graph.cells, blocks))
    for tie in ties:
        while graph.cells(tie) > CHUNK:
            tie.pop()
        block = tuple(sorted(tie))
        if len(block) > 1 and room > 0 and block not in blocks:
            blocks[block] = None
            room -= graph.cells(block)

    if budget.seconds_left < _SECONDS_FOR_REGIONS:
        return Moves(tuple(blocks), model.moves.regions)
    regions: list[tuple[int, ...]] = []
    edges = min(settings.size_limit or math.inf, WINDOW_EDGES)
    for tie in ties[: _CANDIDATES_PER_REGION * _MOST_REGIONS]:
        if not tie or len(regions) >= _MOST_REGIONS or any(tie[0] in other for other in regions):
            continue
        region = region_around(graph, tie[:1], settings.backend, edges)
        if region:
            regions.append(region)
    return Moves(tuple(blocks), tuple(regions) or model.moves.regions)


def _slow_ties(model: ChainModel, run: LongRun) -> list[list[int]]:
    """List the slow variables of each sharp table that has several. The slowest come first."""
    effective_sizes = np.minimum.reduceat(run.effective_sizes, model.offsets[:-1])
    autocorrelation_times = CHAINS * run.sums.sweeps / effective_sizes
    times = {v: float(autocorrelation_times[model.places[v]]) for v in model.free}
    slow = {variable: time for variable, time in times.items() if time > _SLOW}
    if not slow:
        return []
    ties = []
    for factor in model.graph.factors:
        logs = factor.log_values
        if len(factor.scope) > 1 and logs.min() < logs.max() - SHARP:
            tie = sorted((v for v in factor.scope if v in slow), key=slow.__getitem__, reverse=True)
            if len(tie) > 1:
                ties.append(tie)
    return sorted(ties, key=lambda tie: -slow[tie[1]])
