"""The network, with each variable's posterior in its node."""

import itertools
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NODES = 60
_MOST_NEIGHBOURS = 24  # drawn beside the variables that were asked for
_GAP = 0.14  # between cards in a layer, in widths of a card
# In inches.
_LAYER_GAP = 0.46
_BORDER = 0.12
_FOOTER = 0.34
_PORT_SPACING = 0.22  # between arcs that meet the same side of a card
_ARROW_LENGTH = 0.085
_ARROW_HALF_WIDTH = 0.036

_PORTS_SHARE = 0.85  # of a card's width, over which its arcs may spread
_BEND = 0.7  # of a curve's height: how far its control points lie from its ends
_ARC_COLOUR = "#6b7886"

Point = tuple[float, float]


def plot_network(
    infer: CollapsedCompilationInference,
    variables: Iterable[Hashable] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the network in layers, with a bar chart in each node, and return the axes.

    Evidence is marked, and an estimate has 95% intervals. Marginals that the stored estimate does
    not track are worked out for its evidence, and it is left as it is.

    Parameters
    ----------
    infer : CollapsedCompilationInference
        A fitted estimator, whose model and evidence are drawn.
    variables : iterable of hashable, optional
        Draw only these and their nearest neighbours. The default is the whole model if it has at
        most sixty variables, and otherwise the variables of the last `fit` or `query`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure of the drawing's size.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> from ccinfer import CollapsedCompilationInference
    >>> from ccinfer.plotting import plot_network
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[0.9, 0.1], [0.1, 0.9]], ["rain"], [2]),
    ... )
    >>> infer = CollapsedCompilationInference(model).fit(evidence={"wet": 1})
    >>> ax = plot_network(infer)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['exact', 'observed']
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
    shown = sorted(_neighbourhood(network, focus) if focus else network.visible)
    needed = Question.about(shown, question.evidence, with_total=False)
    if not question.answers(needed):
        work = marginals(context_of(infer, network), needed)

    names = cards.fitted_names([str(network.names[variable]) for variable in shown])
    card_of = {v: _card(work, v, name, v in focus) for v, name in zip(shown, names, strict=True)}
    layout = lay_out(_arcs(network, shown, dict(question.evidence.interventions)), _GAP)
    note = "exact" if work.is_exact else "estimated, with 95% intervals"
    if len(shown) < len(network.names):
        note += f"; {len(shown)} of {len(network.names):,} variables"
    return _draw(ax, card_of, layout, note, has_arrows=network.is_bayesian)


def _neighbourhood(network: Network, focus: Sequence[int]) -> list[int]:
    """Return `focus` and as much of its Markov blanket as fits, parents and children first."""
    nearest_first = list(focus)
    if network.is_bayesian:
        in_focus = set(focus)
        families = [sorted(scope) for scope, _ in network.record.tables]
        for child, family in enumerate(families):
            if child in in_focus:
                nearest_first += family
        for child, family in enumerate(families):
            if in_focus.intersection(family):
                nearest_first.append(child)
    neighbours = network.moral_graph.neighbours
    nearest_first += sorted({other for variable in focus for other in neighbours[variable]})
    limit = min(len(focus) + _MOST_NEIGHBOURS, _MOST_NODES)
    return list(dict.fromkeys(nearest_first))[:limit]


def _arcs(network: Network, shown: Sequence[int], intervened: Container[int]) -> nx.DiGraph:
    """Return the graph to lay out. An undirected model's edges are directed breadth first."""
    graph = nx.DiGraph()
    graph.add_nodes_from(shown)
    if network.is_bayesian:
        for child in shown:
            if child not in intervened:
                parents = sorted(network.family(child)[1:])
                graph.add_edges_from((parent, child) for parent in parents if parent in graph)
        return graph
    edges = [(a, b) for a in shown for b in sorted(network.graph.neighbours[a]) if b in graph]
    rank = {v: k for k, v in enumerate(breadth_first_order(network.graph))}
    graph.add_edges_from((a, b) for a, b in edges if rank[a] < rank[b])
    return graph


def _card(work: Marginals, variable: int, name: str, is_focus: bool) -> Card:
    network = work.problem.network
    evidence = work.problem.question.evidence
    if variable in dict(evidence.interventions):
        style = cards.INTERVENED
    elif variable in dict(evidence.states):
        style = cards.OBSERVED
    elif variable in dict(evidence.likelihoods):
        style = cards.PARTLY_OBSERVED
    else:
        style = cards.INFERRED
    is_certain = work.is_exact or style in (cards.OBSERVED, cards.INTERVENED)
    interval = None if is_certain else work.interval(variable, 0.95)
    states = list(map(str, network.states[variable]))
    return Card(name, states, work.table([variable]), interval, style, is_focus)


def _draw(
    ax: "Axes | None", card_of: Mapping[int, Card], layout: Drawing, note: str, *, has_arrows: bool
) -> "Axes":
    heights = np.zeros(max(layout.layer.values()) + 1)
    for variable, card in card_of.items():
        layer = layout.layer[variable]
        heights[layer] = max(heights[layer], card.height)
    tops = np.r_[0, np.cumsum(heights + _LAYER_GAP)].tolist()
    xs = {node: WIDTH * x for node, x in layout.x.items()}
    ends = []
    for node, x in xs.items():
        half_width = WIDTH / 2 if node in card_of else 0.0
        ends += [x - half_width, x + half_width]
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
        x = xs[tail] + _port(layout, tail, route[1])
        points = [(x, tops[layout.layer[tail]] + card_of[tail].height)]
        for node, following in itertools.pairwise(route):
            next_top = tops[layout.layer[following]]
            next_x = xs[following]
            if following == head:
                next_x += _port(layout, head, node)
            points += [(x, next_top - _LAYER_GAP), (next_x, next_top)]
            x = next_x
        _draw_arc(ax, points, scale, has_arrows)
    for variable, card in card_of.items():
        card.draw(ax, xs[variable], tops[layout.layer[variable]], scale)
    _draw_legend(ax, note, dict.fromkeys(card.style for card in card_of.values()), scale)
    return ax


def _port(layout: Drawing, box: Hashable, neighbour: Hashable) -> float:
    """Return how far from the centre of `box` the arc to or from `neighbour` meets it.

    The arcs on one side of a box are spread along it, in the order of where they lead.
    """
    routes = layout.routes.values()
    if layout.layer[neighbour] > layout.layer[box]:
        neighbours = [route[1] for route in routes if route[0] == box]
    else:
        neighbours = [route[-2] for route in routes if route[-1] == box]
    neighbours.sort(key=layout.x.__getitem__)
    spacing = min(_PORT_SPACING, _PORTS_SHARE * WIDTH / len(neighbours))
    return (neighbours.index(neighbour) - (len(neighbours) - 1) / 2) * spacing


def _draw_arc(ax: "Axes", points: Sequence[Point], scale: float, has_arrow: bool) -> None:
    """Run straight down through each layer, and curve in the gaps between them.

    `points` holds the start, and then for each gap where the arc enters it and where it leaves.
    """
    from matplotlib.patches import PathPatch, Polygon  # noqa: PLC0415 (an optional dependency)
    from matplotlib.path import Path  # noqa: PLC0415

    tip_x, tip_y = points[-1]
    base_y = tip_y - _ARROW_LENGTH if has_arrow else tip_y
    points = [*points[:-1], (tip_x, base_y)]
    vertices = [points[0]]
    codes = [Path.MOVETO]
    for (x, y), (next_x, next_y) in zip(points[1::2], points[2::2], strict=True):
        bend = _BEND * (next_y - y)
        vertices += [(x, y), (x, y + bend), (next_x, next_y - bend), (next_x, next_y)]
        codes += [Path.LINETO, Path.CURVE4, Path.CURVE4, Path.CURVE4]
    ax.add_patch(PathPatch(Path(vertices, codes), fill=False, ec=_ARC_COLOUR, lw=0.9 * scale))
    if has_arrow:
        base = [(tip_x - _ARROW_HALF_WIDTH, base_y), (tip_x + _ARROW_HALF_WIDTH, base_y)]
        ax.add_patch(Polygon([*base, (tip_x, tip_y)], fc=_ARC_COLOUR))


def _draw_legend(ax: "Axes", note: str, styles: Iterable[cards.Style], scale: float) -> None:
    from matplotlib.patches import Patch  # noqa: PLC0415 (an optional dependency)

    marks = [Patch(fc=style.bar, label=style.label) for style in styles if style != cards.INFERRED]
    marks.insert(0, Patch(fc=cards.INFERRED.bar, label=note))
    ax.legend(
        handles=marks,
        loc="lower center",
        ncols=len(marks),
        fontsize=8 * scale,
        labelcolor=cards.INK,
        frameon=False,
        handlelength=1.0,
        columnspacing=1.2,
        borderaxespad=0.3,
    )
