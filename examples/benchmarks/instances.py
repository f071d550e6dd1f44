"""Benchmark instances with known answers: generated, or read from a folder of UAI files."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import known_truths
import numpy as np
from families import FAMILIES
from twins import TWINS

from ccinfer import CollapsedCompilationInference, read_model


@dataclass
class Instance:
    name: str
    model: object
    evidence: dict
    marginals: dict
    log_partition: float

    @property
    def last_variable(self):
        return max(self.model.nodes)

    def fit(self, variables=None, **options):
        """Return a fitted estimator, and whether it warned."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            infer = CollapsedCompilationInference(self.model, **options)
            return infer.fit(variables=variables, evidence=self.evidence), bool(caught)

    def error(self, infer):
        """Return the mean Hellinger distance over unobserved variables with two or more states."""
        self.marginals = self.marginals or _solved(self.name, self.model, self.evidence).marginals
        gaps = [
            np.linalg.norm(np.sqrt(factor.values) - np.sqrt(self.marginals[name])) / np.sqrt(2)
            for name, factor in infer.marginals_.items()
            if name not in self.evidence and len(factor.values) > 1
        ]
        return float(np.mean(gaps))


def add_arguments(parser, side):
    parser.add_argument("names", nargs="*", help="instances or families (default: all)")
    parser.add_argument(
        "--folder", type=Path, help="holds X.uai, and maybe X.uai.evid, .MAR and .PR"
    )
    parser.add_argument("--side", type=int, default=side, help="the size of generated models")


def chosen(arguments):
    if arguments.folder is None:
        return (generate(name, arguments.side, seed=0) for name in arguments.names or FAMILIES)
    names = arguments.names or sorted(path.stem for path in arguments.folder.glob("*.uai"))
    return (load(arguments.folder / f"{name}.uai") for name in names)


def generate(family, side, seed):
    rng = np.random.default_rng(seed)
    if family in known_truths.FAMILIES:
        return Instance(family, *known_truths.FAMILIES[family](rng, small=True))
    return _solved(family, *(FAMILIES | TWINS)[family](side, rng))


def load(path):
    """Use the answers beside the model. Those that are missing come from the presolve."""
    model, evidence = read_model(path), evidence_of(path)
    if not (log10 := _words(path, ".PR")[1:]):
        return _solved(path.stem, model, evidence)
    return Instance(path.stem, model, evidence, marginals_of(path), float(log10[0]) * math.log(10))


def evidence_of(path):
    observed = [int(word) for word in _words(path, ".evid")]
    observed = observed[2 - len(observed) % 2 :]
    return dict(zip(observed[::2], observed[1::2], strict=True))


def marginals_of(path, suffix=".MAR"):
    numbers = iter(_words(path, suffix)[2:])
    return dict(enumerate(np.array([float(next(numbers)) for _ in range(int(n))]) for n in numbers))


def _words(path, suffix):
    beside = Path(f"{path}{suffix}")
    return beside.read_text().split() if beside.exists() else []


def _solved(name, model, evidence):
    exact = CollapsedCompilationInference(model, time_limit=60).fit(evidence=evidence)
    if not exact.is_exact_:
        raise SystemExit(f"{name} has no known answer, and is too large to solve exactly.")
    marginals = {variable: factor.values for variable, factor in exact.marginals_.items()}
    return Instance(name, model, evidence, marginals, exact.log_partition_)
