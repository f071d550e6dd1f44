"""The format's operations, failure laws and random deviates. Each takes numbers or arrays."""

import math
from collections.abc import Callable, Container
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel, ndtri

Numbers = Any
"""A float, or an array with an entry for each mission time or each draw."""
_ONE_OR_MORE = range(1, 2**62)
_WORKING, _FAILED, _IN_REPAIR = range(3)


class Operation(NamedTuple):
    """A function, with the numbers of arguments that it may take."""

    arities: Container[int]
    compute: Callable[..., Numbers]


class Deviate(NamedTuple):
    """A random distribution, with the numbers of arguments that it may take."""

    arities: Container[int]
    mean: Callable[..., Numbers]
    draw: Callable[..., Numbers]
    """It takes a generator and a count, and then the arguments."""


def _valid_if(condition: Numbers, value: Numbers) -> Numbers:
    return np.where(condition, value, np.nan)


def exponential(rate: Numbers, time: Numbers) -> Numbers:
    """The probability of a failure by `time`, at a constant rate."""
    return _valid_if(time >= 0, -np.expm1(-rate * time))


def repairable(on_demand: Numbers, rate: Numbers, repair: Numbers, time: Numbers) -> Numbers:
    """The format's GLM, in a form that keeps its digits when the rates are small or zero."""
    decay = -(rate + repair) * time
    return _valid_if(time >= 0, on_demand * np.exp(decay) + rate * time * exprel(decay))


def weibull(scale: Numbers, shape: Numbers, shift: Numbers, time: Numbers) -> Numbers:
    age = np.maximum(time - shift, 0.0)
    return _valid_if((scale > 0) & (shape > 0), -np.expm1(-((age / scale) ** shape)))


def periodic_test(*arguments: Numbers) -> Numbers:
    """The unavailability of a component that is tested at `first`, and then every `period`.

    With five arguments a test is instant and perfect, and with four so is a repair.
    """
    if len(arguments) == 11:
        return _tested(*np.broadcast_arrays(*arguments))
    if len(arguments) == 5:
        rate, repair, period, first, time = arguments
        return _tested(*np.broadcast_arrays(rate, 0, repair, period, first, 0, 0, 1, 1, 0, time))
    rate, period, first, time = arguments
    since_test = np.where(time <= first, time, period - (first - time) % period)
    return _valid_if(period > 0, exponential(rate, since_test))


def _tested(
    rate: Numbers,
    rate_in_test: Numbers,
    repair: Numbers,
    period: Numbers,
    first: Numbers,
    failure_by_test: Numbers,
    duration: Numbers,
    is_available_in_test: Numbers,
    coverage: Numbers,
    bad_restart: Numbers,
    time: Numbers,
) -> Numbers:
    """The unavailability under the full periodic-test model, which is a Markov chain.

    A component is working, failed unnoticed, or in repair. Each phase, in test or in service, is a
    transition matrix on those states. `coverage` is the probability that a test notices a failure,
    and `bad_restart` that a repair leaves the component failed.
    """

    def phase(hours: Numbers, fails: Numbers, is_noticed: Numbers) -> Numbers:
        repaired = -np.expm1(-repair * hours)
        slower = np.minimum(rate, repair)
        works = repair * hours * np.exp(-slower * hours) * exprel(-abs(rate - repair) * hours)
        works = (1 - bad_restart) * works  # is repaired, and has not failed again
        rows = [
            [1 - fails, fails * (1 - is_noticed), fails * is_noticed],
            [0 * fails, 1 - is_noticed, is_noticed],
            [works, repaired - works, 1 - repaired],
        ]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def test(hours: Numbers) -> Numbers:
        fails = failure_by_test + (1 - failure_by_test) * exponential(rate_in_test, hours)
        return phase(hours, fails, coverage)

    def service(hours: Numbers) -> Numbers:
        return phase(hours, exponential(rate, hours), 0 * coverage)

    cycles, into_cycle = np.divmod(np.maximum(time - first, 0.0), period)
    history = service(first)
    cycle = test(duration) @ service(period - duration)
    cycles = np.where(np.isfinite(cycles), cycles, 0.0)
    while cycles.any():  # exponentiation by squaring
        history = np.where((cycles % 2 == 1)[..., None, None], history @ cycle, history)
        cycle = cycle @ cycle
        cycles = cycles // 2
    last_test = test(np.minimum(into_cycle, duration))
    now = (history @ last_test @ service(np.maximum(into_cycle - duration, 0.0)))[..., _WORKING, :]
    is_out = (into_cycle <= duration) & (is_available_in_test == 0)
    being_tested = history[..., _WORKING, _WORKING] * last_test[..., _WORKING, _WORKING]
    down = now[..., _FAILED] + now[..., _IN_REPAIR] + np.where(is_out, being_tested, 0.0)
    down = np.where(time <= first, exponential(rate, time), down)
    return _valid_if((period > 0) & (duration <= period) & (repair >= 0), down)


def _lognormal(*arguments: Numbers) -> tuple[Numbers, Numbers]:
    """Return mu and sigma, given those two, or a mean, an error factor and its level."""
    if len(arguments) == 2:
        return arguments[0], arguments[1]
    mean, factor, level = arguments
    sigma = _valid_if((factor >= 1) & (level > 0.5), np.log(factor) / ndtri(level))
    return np.log(mean) - sigma**2 / 2, sigma


def _mean_of_lognormal(*arguments: Numbers) -> Numbers:
    return arguments[0] if len(arguments) == 3 else np.exp(arguments[0] + arguments[1] ** 2 / 2)


def _folded(operation: Callable[..., Numbers], *values: Numbers) -> Numbers:
    return reduce(operation, values)


def _exponential_or_repairable(*arguments: Numbers) -> Numbers:
    return exponential(*arguments) if len(arguments) == 2 else repairable(*arguments)


_UNARY: dict[str, Callable[..., Numbers]] = {
    "neg": np.negative,
    "abs": np.abs,
    "not": np.logical_not,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "cos": np.cos,
    "cosh": np.cosh,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "sinh": np.sinh,
    "tan": np.tan,
    "tanh": np.tanh,
    "sqrt": np.sqrt,
    "ceil": np.ceil,
    "floor": np.floor,
}
_BINARY: dict[str, Callable[..., Numbers]] = {
    "mod": np.fmod,
    "pow": np.power,
    "eq": np.equal,
    "df": np.not_equal,
    "lt": np.less,
    "gt": np.greater,
    "leq": np.less_equal,
    "geq": np.greater_equal,
}
_FOLDED: dict[str, Callable[..., Numbers]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.logical_and,
    "or": np.logical_or,
}

OPERATIONS = {
    **{name: Operation((1,), function) for name, function in _UNARY.items()},
    **{name: Operation((2,), function) for name, function in _BINARY.items()},
    **{
        name: Operation(_ONE_OR_MORE, partial(_folded, function))
        for name, function in _FOLDED.items()
    },
    "pi": Operation((0,), lambda: math.pi),
    "mean": Operation(_ONE_OR_MORE, lambda *values: sum(values) / len(values)),
    "ite": Operation((3,), np.where),
    "exponential": Operation((2, 4), _exponential_or_repairable),
    "glm": Operation((4,), repairable),
    "weibull": Operation((4,), weibull),
    "periodic-test": Operation((4, 5, 11), periodic_test),
}
DEVIATES = {
    "uniform-deviate": Deviate(
        arities=(2,),
        mean=lambda low, high: (low + high) / 2,
        draw=lambda rng, count, low, high: rng.uniform(low, high, count),
    ),
    "normal-deviate": Deviate(
        arities=(2,),
        mean=lambda mean, _: mean,
        draw=lambda rng, count, mean, sigma: rng.normal(mean, sigma, count),
    ),
    "lognormal-deviate": Deviate(
        arities=(2, 3),
        mean=_mean_of_lognormal,
        draw=lambda rng, count, *arguments: rng.lognormal(*_lognormal(*arguments), count),
    ),
    "gamma-deviate": Deviate(
        arities=(2,),
        mean=np.multiply,
        draw=lambda rng, count, shape, scale: rng.gamma(shape, scale, count),
    ),
    "beta-deviate": Deviate(
        arities=(2,),
        mean=lambda alpha, beta: alpha / (alpha + beta),
        draw=lambda rng, count, alpha, beta: rng.beta(alpha, beta, count),
    ),
}
