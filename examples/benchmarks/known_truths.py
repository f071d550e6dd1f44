"""Models from six applications, too wide for variable elimination, with known true marginals.

As a script, it prints the error and the coverage of the defaults on each.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from ccinfer import CollapsedCompilationInference

PRESENT_SBOX = np.array([12, 5, 6, 11, 9, 0, 10, 13, 3, 14, 15, 8, 4, 7, 1, 2], dtype=np.uint8)
HAMMING_WEIGHT = np.array([nibble.bit_count() for nibble in range(16)])
BASE_PAIR_WEIGHT = {"GC": 0.5, "CG": 0.5, "AU": 0.2, "UA": 0.2, "GU": 0.08, "UG": 0.08}
STACKING_WEIGHT = 25.0


class Instance(NamedTuple):
    """A model, its evidence, the true marginals, and the natural log of P(evidence) or of Z."""

    model: DiscreteBayesianNetwork | DiscreteMarkovNetwork
    evidence: dict[str, int]
    marginals: dict[str, np.ndarray]
    log_partition: float | None


def rasch_exam(rng: np.random.Generator, small: bool = False) -> Instance:
    """Grade students and calibrate questions together, from one exam, with the Rasch model.

    Given raw scores, students depend on the questions only through the number of questions at
    each level of difficulty, so the truth is a sum over those histograms.
    """
    students, questions = (16, 7) if small else (100, 24)
    abilities = np.linspace(-3, 3, 9)
    levels = np.linspace(-1.5, 1.5, 5)
    ability_prior = softmax(-0.5 * (abilities / 1.5) ** 2)
    level_prior = softmax(-0.5 * levels**2)
    success = expit(abilities[:, None] - levels)

    true_ability = rng.choice(len(abilities), students, p=ability_prior)
    true_level = rng.choice(len(levels), questions, p=level_prior)
    correct = rng.random((students, questions)) < success[np.ix_(true_ability, true_level)]

    cpds = [_cpd(f"ability_{s}", [], ability_prior) for s in range(students)]
    cpds += [_cpd(f"difficulty_{q}", [], level_prior) for q in range(questions)]
    evidence = {}
    for s, q in np.ndindex(students, questions):
        parents = [f"ability_{s}", f"difficulty_{q}"]
        cpds.append(_cpd(f"correct_{s}_{q}", parents, _bernoulli(success)))
        evidence[f"correct_{s}_{q}"] = int(correct[s, q])

    # A histogram leaves out level 0, whose count follows from the others.
    shape = (questions + 1,) * (len(levels) - 1)
    histograms = np.argwhere(np.indices(shape).sum(axis=0) <= questions)
    counts = np.column_stack([questions - histograms.sum(axis=1), histograms])
    log_all_wrong = counts @ np.log1p(-success).T + np.log(ability_prior)
    scores = correct.sum(axis=1)
    log_joint = {score: log_all_wrong + score * abilities for score in set(scores)}
    log_student = {score: logsumexp(joint, axis=1) for score, joint in log_joint.items()}
    log_class = sum(log_student[score] for score in scores)

    log_question = np.log(level_prior) - np.outer(correct.sum(axis=0), levels)
    log_ways, difficulty = _histogram_sums(log_question, histograms, log_class)
    posterior = softmax(log_ways + log_class)
    ability = {score: posterior @ softmax(joint, axis=1) for score, joint in log_joint.items()}
    marginals = {f"ability_{s}": ability[score] for s, score in enumerate(scores)}
    marginals |= {f"difficulty_{q}": difficulty[q] for q in range(questions)}
    return Instance(_bayesian(cpds), evidence, marginals, float(logsumexp(log_ways + log_class)))


def _histogram_sums(
    log_unary: np.ndarray, histograms: np.ndarray, log_final: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Forward-backward over counts: each histogram's log weight and each item's marginal."""
    items, levels = log_unary.shape
    steps = np.eye(levels, dtype=int)[:, 1:]

    def window(size: int, level: int) -> tuple[slice, ...]:
        return tuple(slice(step, step + size) for step in steps[level])

    forward = [np.zeros((1,) * (levels - 1))]
    for item in range(items):
        grown = np.full((item + 2,) * (levels - 1), -np.inf)
        for level in range(levels):
            target = window(item + 1, level)
            grown[target] = np.logaddexp(grown[target], forward[item] + log_unary[item, level])
        forward.append(grown)

    backward = np.full_like(forward[-1], -np.inf)
    backward[tuple(histograms.T)] = log_final
    marginals = np.empty((items, levels))
    for item in reversed(range(items)):
        branches = [backward[window(item + 1, k)] + log_unary[item, k] for k in range(levels)]
        marginals[item] = softmax([logsumexp(forward[item] + branch) for branch in branches])
        backward = np.logaddexp.reduce(branches)
    return forward[-1][tuple(histograms.T)], marginals


def rare_allele(rng: np.random.Generator, small: bool = False) -> Instance:
    """Trace a rare allele, found at two sites today, back through a stepping-stone population.

    Each site copies a random neighbour, so the moments of up to three sites obey a closed linear
    recursion. Those moments give every marginal.
    """
    rows, columns, generations = (3, 4, 8) if small else (7, 7, 40)
    sites = rows * columns
    founder, gain, loss = 1e-4, 1e-6, 1e-3

    # The extra last site always carries the allele, which makes mutation a kind of copying.
    copying = np.zeros((sites + 1, sites + 1))
    copying[:, sites] = gain
    copying[sites, sites] = 1
    for site in range(sites):
        row, column = divmod(site, columns)
        for down, right in [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]:
            if 0 <= row + down < rows and 0 <= column + right < columns:
                copying[site, site + down * columns + right] = rng.uniform(0.5, 1.5)
        copying[site, :sites] *= (1 - gain - loss) / copying[site, :sites].sum()

    cpds = [_cpd(f"allele_0_{site}", [], _bernoulli(founder)) for site in range(sites)]
    for time, site in itertools.product(range(1, generations), range(sites)):
        sources = np.flatnonzero(copying[site, :sites])
        carriers = np.indices((2,) * len(sources))
        probability = gain + np.tensordot(copying[site, sources], carriers, axes=1)
        parents = [f"allele_{time - 1}_{source}" for source in sources]
        cpds.append(_cpd(f"allele_{time}_{site}", parents, _bernoulli(probability)))
    first, second = rng.choice(sites, 2, replace=False)
    evidence = {f"allele_{generations - 1}_{site}": 1 for site in (first, second)}

    # As x * x = x, a repeated site in a product may be replaced by the constant one.
    i, j, k = np.indices((sites + 1,) * 3)
    distinct = (i, np.where(j == i, sites, j), np.where((k == i) | (k == j), sites, k))
    start = np.append(np.full(sites, founder), 1)
    moments = [np.einsum("i,j,k->ijk", start, start, start)[distinct]]
    for _ in range(1, generations):
        moved = np.einsum("ai,bj,ck,ijk->abc", *[copying] * 3, moments[-1], optimize=True)
        moments.append(moved[distinct])
    likelihood = moments[-1][first, second, sites]

    # lineages[a, b] is the probability that the two samples descend from sites a and b.
    lineages = np.zeros((sites + 1, sites + 1))
    lineages[first, second] = 1
    marginals = {}
    for time in reversed(range(generations)):
        carries = np.tensordot(lineages, moments[time], axes=2) / likelihood
        marginals |= {f"allele_{time}_{s}": _bernoulli(carries[s]) for s in range(sites)}
        # Two lineages that meet go on as one.
        met = lineages.diagonal().copy()
        np.fill_diagonal(lineages, 0)
        lineages[:, sites] += met
        lineages = copying.T @ lineages @ copying
    marginals = _unobserved(marginals, evidence)
    return Instance(_bayesian(cpds), evidence, marginals, float(np.log(likelihood)))


def power_trace(rng: np.random.Generator, small: bool = False) -> Instance:
    """Recover the missing key bits of a PRESENT-like cipher from one noisy power trace.

    The key determines every other hidden variable, so the truth comes from running the cipher
    on each candidate key.
    """
    nibbles, rounds, missing = (4, 4, 12) if small else (16, 12, 16)
    width = 4 * nibbles
    # The bit permutation of PRESENT, as the source of each position.
    source = [4 * bit % (width - 1) for bit in range(width - 1)] + [width - 1]
    # The meter reads the Hamming weight of an S-box's output, plus noise, into 12 bins.
    edges = np.concatenate([[-np.inf], np.linspace(-3, 7, 11), [np.inf]])
    meter = np.diff(stats.norm.cdf(edges, HAMMING_WEIGHT[:, None], 3.0))

    # values[name][c] is the variable's state under candidate key c.
    candidates = np.arange(2**missing)
    true_key = rng.integers(len(candidates))
    lost = rng.choice(width, missing, replace=False).tolist()
    values, evidence, cpds = {}, {}, []

    def observe_input(name: str, states: int) -> None:
        cpds.append(_cpd(name, [], np.full(states, 1 / states)))
        evidence[name] = int(rng.integers(states))
        values[name] = np.full(len(candidates), evidence[name], dtype=np.uint8)

    def compute(name: str, parents: list[str], function: np.ndarray, states: int) -> None:
        cpds.append(_cpd(name, parents, np.eye(states)[function]))
        values[name] = function.astype(np.uint8)[tuple(values[parent] for parent in parents)]

    for bit in range(width):
        if bit in lost:
            cpds.append(_cpd(f"key_{bit}", [], _bernoulli(0.5)))
            values[f"key_{bit}"] = (candidates >> lost.index(bit) & 1).astype(np.uint8)
        else:
            observe_input(f"key_{bit}", 2)
    state = [f"plain_{nibble}" for nibble in range(nibbles)]
    for name in state:
        observe_input(name, 16)

    # The uniform prior of all key bits and all plaintext bits.
    log_weight = np.full(len(candidates), -2 * width * np.log(2))
    for step in range(rounds):
        for bit in range(width):
            nibble, place = divmod(source[bit] if step else bit, 4)
            xor = (np.arange(16)[:, None] >> place & 1) ^ np.arange(2)
            # The key schedule is a plain rotation.
            key = f"key_{(bit + 19 * step) % width}"
            compute(f"mixed_{step}_{bit}", [state[nibble], key], xor, 2)
        state = [f"sbox_{step}_{nibble}" for nibble in range(nibbles)]
        for nibble, name in enumerate(state):
            inputs = [f"mixed_{step}_{4 * nibble + place}" for place in (3, 2, 1, 0)]
            compute(name, inputs, PRESENT_SBOX.reshape(2, 2, 2, 2), 16)
            cpds.append(_cpd(f"power_{step}_{nibble}", [name], meter))
            reading = int(rng.choice(meter.shape[1], p=meter[values[name][true_key]]))
            evidence[f"power_{step}_{nibble}"] = reading
            log_weight += np.log(meter[:, reading])[values[name]]

    posterior = softmax(log_weight)
    marginals = {
        cpd.variable: np.bincount(values[cpd.variable], posterior, cpd.variable_card)
        for cpd in cpds
        if cpd.variable not in evidence
    }
    return Instance(_bayesian(cpds), evidence, marginals, float(logsumexp(log_weight)))


def census_table(rng: np.random.Generator, small: bool = False) -> Instance:
    """Audit what the published row and column totals of a table disclose about its cells.

    The cells are Poisson with rates that factor by row and column, so, given the totals, every
    cell and every running sum is hypergeometric.
    """
    side, people = (5, 30) if small else (12, 170)
    row_share, column_share = rng.dirichlet(np.full(side, 20), size=2)
    shares = np.outer(row_share, column_share)
    table = rng.multinomial(people, shares.ravel()).reshape(side, side)
    row_totals, column_totals = table.sum(axis=1), table.sum(axis=0)

    # The last state of each count means "more than the published total allows".
    cpds, evidence, marginals = [], {}, {}
    for row, column in np.ndindex(side, side):
        name = f"cell_{row}_{column}"
        counts = np.arange(min(row_totals[row], column_totals[column]) + 2)
        rate = people * shares[row, column]
        prior = np.append(stats.poisson.pmf(counts[:-1], rate), stats.poisson.sf(counts[-2], rate))
        cpds.append(_cpd(name, [], prior))
        marginals[name] = stats.hypergeom.pmf(
            counts, people, row_totals[row], column_totals[column]
        )

    def add_up(line: str, cells: list[str], total: int, crossing_totals: np.ndarray) -> None:
        previous = cells[0]
        for position in range(1, side):
            name = f"{line}_sum_{position}"
            parents = [previous, cells[position]]
            sums = np.indices([len(marginals[parent]) for parent in parents]).sum(axis=0)
            cpds.append(_cpd(name, parents, np.eye(total + 2)[np.minimum(sums, total + 1)]))
            covered = crossing_totals[: position + 1].sum()
            marginals[name] = stats.hypergeom.pmf(np.arange(total + 2), people, total, covered)
            previous = name
        evidence[previous] = int(total)

    for i in range(side):
        add_up(f"row_{i}", [f"cell_{i}_{j}" for j in range(side)], row_totals[i], column_totals)
        add_up(f"column_{i}", [f"cell_{j}_{i}" for j in range(side)], column_totals[i], row_totals)

    log_partition = stats.poisson.logpmf(people, people)
    log_partition += stats.multinomial.logpmf(row_totals, people, row_share)
    log_partition += stats.multinomial.logpmf(column_totals, people, column_share)
    marginals = _unobserved(marginals, evidence)
    return Instance(_bayesian(cpds), evidence, marginals, float(log_partition))


def rna_switch(rng: np.random.Generator, small: bool = False) -> Instance:
    """Find each base's partner in an RNA designed to fold into either of two competing hairpins.

    Pairs may not cross, so the inside-outside recursion of McCaskill gives the truth.
    """
    stem, loop = (5, 4) if small else (16, 8)
    arm = "".join(rng.choice(list("ACGU"), stem))
    complement = arm[::-1].translate(str.maketrans("ACGU", "UGCA"))
    loops = ["".join(rng.choice(list("ACGU"), loop)) for _ in range(2)]
    # The middle arm can pair with the first or with the last, but not with both.
    sequence = arm + loops[0] + complement + loops[1] + arm
    length = len(sequence)

    shortest_loop = 3
    weight = np.eye(length)
    for i, j in itertools.combinations(range(length), 2):
        if j - i > shortest_loop:
            weight[i, j] = weight[j, i] = BASE_PAIR_WEIGHT.get(sequence[i] + sequence[j], 0)
    # A base's states are its possible partners in order. It is its own partner when unpaired.
    partners = [np.flatnonzero(row) for row in weight]

    # Each end of a pair carries half of its energy.
    factors = [_factor([f"base_{i}"], np.sqrt(weight[i, partners[i]])) for i in range(length)]
    for i, j in itertools.combinations(range(length), 2):
        a, b = np.meshgrid(partners[i], partners[j], indexing="ij")
        mutual = (a == j) == (b == i)
        j_inside = (j < a) & (b != i)
        b_inside = (np.minimum(i, a) < b) & (b < np.maximum(i, a))
        table = (mutual & (j_inside == b_inside)).astype(float)
        if j == i + 1:
            table[(b == a - 1) & (b > j)] *= STACKING_WEIGHT
        if np.any(table != 1):
            factors.append(_factor([f"base_{i}", f"base_{j}"], table))

    pairing, partition = _mccaskill(weight)
    marginals = {f"base_{i}": pairing[i, partners[i]] for i in range(length)}
    return Instance(_markov(factors), {}, marginals, float(np.log(partition)))


def _mccaskill(weight: np.ndarray) -> tuple[np.ndarray, float]:
    """The probability of each pair, with that of staying unpaired on the diagonal, and Z."""
    length = len(weight)
    spans = [(i, i + size) for size in range(1, length) for i in range(length - size)]
    bonus = STACKING_WEIGHT - 1
    # free[i, j] sums the folds of bases i to j - 1; closed[i, j] those of i to j that pair i, j.
    free = np.ones((length + 1, length + 1))
    closed = np.zeros((length, length))
    for i, j in spans:
        closed[i, j] = weight[i, j] * (free[i + 1, j] + bonus * closed[i + 1, j - 1])
        free[i, j + 1] = free[i, j] + free[i, i:j] @ closed[i:j, j]

    # The outside weights are the derivatives of Z by the inside ones.
    outside_free = np.zeros_like(free)
    outside_closed = np.zeros_like(closed)
    outside_free[0, length] = 1
    for i, j in reversed(spans):
        outside_free[i, j] += outside_free[i, j + 1]
        outside_free[i, i:j] += outside_free[i, j + 1] * closed[i:j, j]
        outside_closed[i:j, j] += outside_free[i, j + 1] * free[i, i:j]
        outside_free[i + 1, j] += outside_closed[i, j] * weight[i, j]
        outside_closed[i + 1, j - 1] += outside_closed[i, j] * weight[i, j] * bonus

    upper = closed * outside_closed / free[0, length]
    pairing = upper + upper.T
    np.fill_diagonal(pairing, 1 - pairing.sum(axis=1))
    return pairing, free[0, length]


def duplicate_records(rng: np.random.Generator, small: bool = False) -> Instance:
    """Decide which records name the same person, from pairwise scores and transitivity.

    The consistent states are the partitions of the records, which a dynamic program over
    subsets sums exactly.
    """
    records = 9 if small else 15
    person = rng.integers(4, size=records)
    pairs = list(itertools.combinations(range(records), 2))
    # The matcher is calibrated but noisy, so its log odds often contradict transitivity.
    log_odds = {(i, j): rng.normal(1 if person[i] == person[j] else -1, 2**0.5) for i, j in pairs}

    factors = [_factor([f"same_{i}_{j}"], np.exp([0, log_odds[i, j]])) for i, j in pairs]
    transitive = (np.indices((2, 2, 2)).sum(axis=0) != 2).astype(float)
    for i, j, k in itertools.combinations(range(records), 3):
        factors.append(_factor([f"same_{i}_{j}", f"same_{i}_{k}", f"same_{j}_{k}"], transitive))

    subsets = np.arange(2**records, dtype=np.int32)
    holds = {(i, j): (subsets >> i & subsets >> j & 1).astype(bool) for i, j in pairs}
    cluster_weight = np.exp(sum(log_odds[pair] * holds[pair] for pair in pairs))
    partitions = np.ones(len(subsets))
    for subset in range(1, len(subsets)):
        # Choosing the cluster of the last record counts each partition once.
        with_last = subsets[1 << (subset.bit_length() - 1) : subset + 1]
        clusters = with_last[(with_last & ~subset) == 0]
        partitions[subset] = cluster_weight[clusters] @ partitions[subset ^ clusters]

    # Reversing the array maps each subset to its complement.
    is_cluster = cluster_weight * partitions[::-1] / partitions[-1]
    marginals = {f"same_{i}_{j}": _bernoulli(is_cluster[holds[i, j]].sum()) for i, j in pairs}
    return Instance(_markov(factors), {}, marginals, float(np.log(partitions[-1])))


def _bernoulli(probability: float | np.ndarray) -> np.ndarray:
    return np.stack([1 - probability, probability], axis=-1)


def _unobserved(
    marginals: dict[str, np.ndarray], evidence: dict[str, int]
) -> dict[str, np.ndarray]:
    return {name: marginal for name, marginal in marginals.items() if name not in evidence}


def _cpd(name: str, parents: list[str], table: np.ndarray) -> TabularCPD:
    """A CPD from a table with one axis for each parent and a last axis for the variable."""
    *parent_states, states = table.shape
    return TabularCPD(name, states, table.reshape(-1, states).T, parents, parent_states)


def _factor(names: list[str], table: np.ndarray) -> DiscreteFactor:
    return DiscreteFactor(names, table.shape, table)


def _bayesian(cpds: list[TabularCPD]) -> DiscreteBayesianNetwork:
    model = DiscreteBayesianNetwork()
    model.add_nodes_from(cpd.variable for cpd in cpds)
    model.add_edges_from([(parent, cpd.variable) for cpd in cpds for parent in cpd.variables[1:]])
    model.add_cpds(*cpds)
    return model


def _markov(factors: list[DiscreteFactor]) -> DiscreteMarkovNetwork:
    model = DiscreteMarkovNetwork()
    for factor in factors:
        model.add_nodes_from(factor.variables)
        model.add_edges_from(itertools.combinations(factor.variables, 2))
    model.add_factors(*factors)
    return model


FAMILIES: dict[str, Callable[..., Instance]] = {
    function.__name__: function
    for function in (
        rasch_exam,
        rare_allele,
        power_trace,
        census_table,
        rna_switch,
        duplicate_records,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    print("| Family | Error | Coverage | Error in log Z | Its standard error | Warned |")
    print("|---|---|---|---|---|---|")
    for family in arguments.families:
        instance = FAMILIES[family](np.random.default_rng(arguments.seed))
        infer = CollapsedCompilationInference(
            instance.model, time_limit=arguments.seconds, random_state=arguments.seed
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            infer.fit(evidence=instance.evidence)
        marginals, squares, covered = infer.marginals_, [], []
        for name, truth in instance.marginals.items():
            gaps = np.sqrt(marginals[name].values) - np.sqrt(truth)
            squares.append(gaps @ gaps / 2)
            low, high = infer.confidence_interval(name)
            covered.extend((low - 1e-9 <= truth) & (truth <= high + 1e-9))
        error = "exact" if infer.is_exact_ else f"{np.sqrt(np.mean(squares)):.1e}"
        off = infer.log_partition_ - instance.log_partition
        print(
            f"| {family} | {error} | {np.mean(covered):.0%} | {off:.2g} "
            f"| {infer.log_partition_error_:.2g} | {'yes' if caught else 'no'} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
