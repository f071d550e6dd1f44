"""Sensitivity beside all marginals, and mutual information beside pyAgrum.

Needs ccinfer[benchmark]. Every contender starts afresh from its own kind of model.
"""

import argparse

import pyagrum
from bnlearn_speed import cases, load, race, to_pyagrum
from threadpoolctl import threadpool_limits

from ccinfer import CollapsedCompilationInference as Infer
from ccinfer.inspection import mutual_information, sensitivity


def compare(model, count):
    network = to_pyagrum(model)

    def of_one(target, evidence, name):
        lazy = pyagrum.LazyPropagation(network)  # one that is used again is no quicker, and fails
        lazy.setNumberOfThreads(1)
        lazy.setEvidence(evidence)
        return pyagrum.InformationTheory(lazy, target, name).mutualInformationXY()

    def by_pyagrum(target, evidence):
        others = (name for name in model.nodes if name != target and name not in evidence)
        return [of_one(target, evidence, name) for name in others]

    contenders = [
        lambda _, evidence: Infer(model).fit(evidence=evidence).marginals_,
        lambda target, evidence: sensitivity(Infer(model), target, 0, evidence),
        lambda target, evidence: mutual_information(Infer(model), target, None, evidence),
        by_pyagrum,
    ]
    return race(contenders, list(cases(model, count + 1)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["andes", "pigs"])
    parser.add_argument("--queries", type=int, default=3)
    arguments = parser.parse_args()
    print("| Network | All marginals, ms | Sensitivity | Mutual information | pyAgrum |")
    print("|---|---|---|---|---|")
    for name in arguments.names:
        cells = (f"{1000 * x:,.0f}" for x in compare(load(name), arguments.queries))
        print("|", name, "|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
