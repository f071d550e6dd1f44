"""The network, with each variable's posterior in its node."""

import itertools
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from ccinfer.estimator import CollapsedCompilationInference
from ccinfer.estimator.access import context_of, stored_marginals
from ccinfer.model.network import Network
from ccinfer.model.question import Question, read_variables
from ccinfer.plotting import cards
from ccinfer.plotting.cards import WIDTH, Card
from ccinfer.plotting.charts import axes, check_estimator
from ccinfer.plotting.layers import Drawing, lay_out
from ccinfer.questions.marginals import Marginals, marginals
from ccinfer.structure.heuristics import breadth_first_order

_MOST_NODES = 60
_MOST_AROUND = 24
# The first in widths, others in inches.
_GAP = 0.14
_LAYER_GAP = 0.46
_BORDER = 0.12
_FOOTER = 0.34
_ARC = "#6b7886"


def plot_network(
    infer: CollapsedCompilationInference,
    variables: Iterable[Hashable] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the network in layers, with a bar chart in each node, and return the axes.

    Evidence is marked, and an estimate has 95% intervals. Marginals that the stored estimate does
    not track are worked out for its evidence, and it is left as it is.

    Parameters
    ----------
    infer : CollapsedCompilationInference
    variables : list, optional
        Draw only these and their nearest neighbours. The default is the whole model if it has at
        most sixty variables, and otherwise the variables of the last `fit` or `query`.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes
        Those that were drawn on.

    Examples
    --------
    >>> ax = plot_network(example_inference().fit())  # doctest: +SKIP
    """
    check_estimator(infer)
    work = stored_marginals(infer)
    network = work.problem.network
    question = work.problem.question
    focus = () if variables is None else read_variables(network, variables)
    if not focus and len(network.names) > _MOST_NODES:
        focus = question.variables or tuple(network.visible)
    if len(focus) > _MOST_NODES:
        raise ValueError(f"{len(focus):,} variables are too many to draw. Pass a few `variables`.")
    shown = sorted(_around(network, focus) if focus else network.visible)
    if not question.answers(needed := Question.about(shown, question.evidence, with_total=False)):
        work = marginals(context_of(infer, network), needed)

    names = cards.fitted_names([str(network.names[variable]) for variable in shown])
    deck = {v: _card(work, v, name, v in focus) for v, name in zip(shown, names, strict=True)}
    layout = lay_out(_arcs(network, shown, dict(question.evidence.interventions)), _GAP)
    note = "exact" if work.is_exact else "estimated, with 95% intervals"
    if len(shown) < len(network.names):
        note += f"; {len(shown)} of {len(network.names):,} variables"
    return _draw(ax, deck, layout, note, has_arrows=network.is_bayesian)


def _around(network: Network, focus: Sequence[int]) -> list[int]:
    """Take the Markov blanket, parents and children first."""
    scopes = [sorted(scope) for scope, _ in network.record.tables]
    near = set(focus)
    direct = [v for k, own in enumerate(scopes) if k in near for v in own]
    direct += [k for k, own in enumerate(scopes) if near.intersection(own)]
    blanket = sorted(set().union(*map(network.moral_graph.neighbours.__getitem__, focus)))
    found = dict.fromkeys([*focus, *(direct if network.is_bayesian else ()), *blanket])
    return list(found)[: min(len(focus) + _MOST_AROUND, _MOST_NODES)]


def _arcs(network: Network, shown: Sequence[int], cut: Container[int]) -> nx.DiGraph:
    """The edges of an undirected model point away from one of its ends."""
    graph = nx.DiGraph()
    graph.add_nodes_from(shown)
    if network.is_bayesian:
        parents = {v: sorted(network.family(v)[1:]) for v in shown if v not in cut}
        graph.add_edges_from((p, v) for v, own in parents.items() for p in own if p in graph)
        return graph
    edges = [(a, b) for a in shown for b in sorted(network.graph.neighbours[a]) if b in graph]
    rank = {v: k for k, v in enumerate(breadth_first_order(network.graph))}
    graph.add_edges_from((a, b) for a, b in edges if rank[a] < rank[b])
    return graph


def _card(work: Marginals, variable: int, name: str, is_focus: bool) -> Card:
    network = work.problem.network
    evidence = work.problem.question.evidence
    style = cards.INFERRED
    for given, own in (
        (evidence.likelihoods, cards.WEIGHED),
        (evidence.states, cards.OBSERVED),
        (evidence.interventions, cards.SET),
    ):
        style = own if any(v == variable for v, _ in given) else style
    is_certain = work.is_exact or style in (cards.OBSERVED, cards.SET)
    interval = None if is_certain else work.interval(variable, 0.95)
    states = list(map(str, network.states[variable]))
    return Card(name, states, work.table([variable]), interval, style, is_focus)


def _draw(
    ax: Any, deck: Mapping[int, Card], layout: Drawing, note: str, *, has_arrows: bool
) -> Any:
    heights = np.zeros(max(layout.layer.values()) + 1)
    np.maximum.at(heights, [layout.layer[v] for v in deck], [card.height for card in deck.values()])
    tops = np.r_[0, np.cumsum(heights + _LAYER_GAP)].tolist()
    xs = {node: WIDTH * x for node, x in layout.x.items()}
    ends = [x + side * WIDTH / 2 * (node in deck) for node, x in xs.items() for side in (-1, 1)]
    width = max(max(ends) - min(ends), 3 * WIDTH) + 2 * _BORDER
    height = tops[-1] - _LAYER_GAP + _BORDER + _FOOTER
    if ax is None:
        ax = axes(None, figsize=(width, height), layout=None)
        ax.set_position((0, 0, 1, 1))
    left = (min(ends) + max(ends) - width) / 2
    ax.set(xlim=(left, left + width), ylim=(height - _BORDER, -_BORDER), aspect="equal")
    ax.set_axis_off()
    ax.apply_aspect()
    scale = ax.get_window_extent().width / ax.figure.dpi / width

    for (tail, head), route in layout.routes.items():
        points = [
            (xs[tail] + _port(layout, route[:2]), tops[layout.layer[tail]] + deck[tail].height)
        ]
        for node, following in itertools.pairwise(route):
            x = points[-1][0]
            below = tops[layout.layer[following]]
            end = xs[following] + (_port(layout, [head, node]) if following == head else 0)
            points += [(x, below - _LAYER_GAP), (end, below)]
        _draw_arc(ax, points, scale, has_arrows)
    for variable, card in deck.items():
        card.draw(ax, xs[variable], tops[layout.layer[variable]], scale)
    _draw_key(ax, note, dict.fromkeys(card.style for card in deck.values()), scale)
    return ax


def _port(layout: Drawing, step: Sequence[Hashable]) -> float:
    """Spread the arcs along one side of a box, in the order of where they lead."""
    box, other = step
    is_outgoing = layout.layer[other] > layout.layer[box]
    routes = (own if is_outgoing else own[::-1] for own in layout.routes.values())
    others = sorted((own[1] for own in routes if own[0] == box), key=layout.x.__getitem__)
    return (others.index(other) - (len(others) - 1) / 2) * min(0.22, 0.85 * WIDTH / len(others))


def _draw_arc(
    ax: Any, points: Sequence[tuple[float, float]], scale: float, has_arrow: bool
) -> None:
    """Run straight down through each layer, and curve in the gaps between them."""
    from matplotlib.patches import PathPatch, Polygon  # noqa: PLC0415 (an optional dependency)
    from matplotlib.path import Path  # noqa: PLC0415

    tip, bottom = points[-1]
    length = 0.085 * has_arrow
    points, vertices, codes = [*points[:-1], (tip, bottom - length)], [points[0]], [Path.MOVETO]
    for (x, y), (end, below) in zip(points[1::2], points[2::2], strict=True):
        vertices += [
            (x, y),
            (x, y + 0.7 * (below - y)),
            (end, below - 0.7 * (below - y)),
            (end, below),
        ]
        codes += [Path.LINETO, *[Path.CURVE4] * 3]
    ax.add_patch(PathPatch(Path(vertices, codes), fill=False, ec=_ARC, lw=0.9 * scale))
    if has_arrow:
        ax.add_patch(
            Polygon(
                [(tip - 0.036, bottom - length), (tip + 0.036, bottom - length), (tip, bottom)],
                fc=_ARC,
            )
        )


def _draw_key(ax: Any, note: str, styles: Iterable[cards.Style], scale: float) -> None:
    from matplotlib.patches import Patch  # noqa: PLC0415 (an optional dependency)

    marks = [Patch(fc=style.bar, label=style.label) for style in styles if style != cards.INFERRED]
    marks.insert(0, Patch(fc=cards.INFERRED.bar, label=note))
    how = {"frameon": False, "handlelength": 1.0, "columnspacing": 1.2, "borderaxespad": 0.3}
    ax.legend(
        handles=marks,
        loc="lower center",
        ncols=len(marks),
        fontsize=8 * scale,
        labelcolor=cards.INK,
        **how,
    )
