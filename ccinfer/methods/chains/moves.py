"""Choose larger moves for the variables that are seen to mix slowly."""

import math

import numpy as np

from ccinfer.engine.settings import Settings
from ccinfer.methods.chains.collapse import SHARP
from ccinfer.methods.chains.lanes import CHAINS, CHUNK
from ccinfer.methods.chains.long_run import LongRun
from ccinfer.methods.chains.model import WINDOW_EDGES, ChainModel, Moves
from ccinfer.methods.chains.windows import region_around

_SLOW = 40  # sweeps for each independent sample
_MOST_REGIONS = 3
_BLOCKS_SHARE = 2  # their states in all, against those of the single variables


def better_moves(model: ChainModel, run: LongRun, settings: Settings) -> Moves:
    """Draw slow variables together where a sharp table ties them, and the slowest by regions."""
    graph = model.graph
    lags = (
        CHAINS * run.sums.counts[0] / np.minimum.reduceat(run.effective_sizes, model.offsets[:-1])
    )
    slow = {v: lag for v in model.free if (lag := float(lags[model.places[v]])) > _SLOW}
    blocks = dict.fromkeys(model.moves.blocks)
    room = _BLOCKS_SHARE * model.offsets[-1]
    room -= sum(map(graph.cells, blocks))
    tied = [
        sorted((v for v in factor.scope if v in slow), key=slow.__getitem__, reverse=True)
        for factor in (graph.factors if slow else ())
        if len(factor.scope) > 1 and factor.log_values.min() < factor.log_values.max() - SHARP
    ]
    tied = sorted((own for own in tied if len(own) > 1), key=lambda own: -slow[own[1]])
    for own in tied:
        while graph.cells(own) > CHUNK:
            own.pop()
        if len(own) > 1 and room > 0 and (block := tuple(sorted(own))) not in blocks:
            blocks[block], room = None, room - graph.cells(block)

    regions: list[tuple[int, ...]] = []
    edges = min(settings.size_limit or math.inf, WINDOW_EDGES)
    for own in tied[: 4 * _MOST_REGIONS]:
        if own and len(regions) < _MOST_REGIONS and not any(own[0] in other for other in regions):
            regions += filter(None, [region_around(graph, own[:1], settings.backend, edges)])
    return Moves(tuple(blocks), tuple(regions) or model.moves.regions)
