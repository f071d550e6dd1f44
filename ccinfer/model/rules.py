"""What a gate computes, as a chain of small tables that take in one parent each.

Between two steps is a hidden variable, a link, which holds all that matters of the parents so far
(Heckerman and Breese, 1996).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ccinfer.errors import TooLargeError
from ccinfer.support.arrays import Booleans, Floats, log

WORDS = ("and", "or", "not", "xor")

_MOST_ENTRIES = 2**24  # in a table that is written out
_MOST_ENTRIES_IN_A_CHAIN = 2**27


@dataclass(frozen=True, eq=False)
class Logical:
    """The child is a function of how many parents are on."""

    word: str | int
    """One of `WORDS`, or the least number of parents that must be on."""
    on: Sequence[Booleans]
    """For each parent, a mask of the states in which it is on."""

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, *map(len, self.on)

    @property
    def least(self) -> int | None:
        """How many parents must be on, or None for "xor". For "not", how many must be off."""
        if isinstance(self.word, int):
            return self.word
        return {"and": len(self.on), "or": 1, "not": 1, "xor": None}[self.word]

    @property
    def log_start(self) -> Floats:
        """The log distribution of the link before the first parent."""
        return np.zeros(1)

    def log_steps(self, order: Sequence[int]) -> list[Floats]:
        """Return tables whose axes are a parent, the link before it, and the link after it."""
        is_negated = self.word == "not"
        masks = [tuple((self.on[k] ^ is_negated).tolist()) for k in order]
        least = self.least
        if least is None:
            return [_parity_step(mask, min(k + 1, 2)) for k, mask in enumerate(masks)]
        count = len(masks)
        largest_link = min(least + 1, count - least + 2)
        if count * largest_link**2 > _MOST_ENTRIES_IN_A_CHAIN:
            raise TooLargeError(f"A gate for {least:,} of {count:,} inputs is too large to count.")
        # The counts that a link tells apart after k parents. All that have reached `least` share
        # its last state, and all that can no longer reach it share its first.
        kept = [range(max(0, least - 1 - count + k), min(k, least) + 1) for k in range(count + 1)]
        return [
            _counting_step(mask, len(before), len(after), after.start - before.start)
            for mask, before, after in zip(masks, kept, kept[1:], strict=False)
        ]


@dataclass(frozen=True, eq=False)
class Noisy:
    """A noisy-MAX: each parent, and a leak, independently picks a state. The strongest wins."""

    picks: Sequence[Floats]
    """For each parent, a row of probabilities for each of its states."""
    leak: Floats
    is_descending: bool = False
    """Whether the child's strongest state is its first, and not its last."""
    on: Sequence[Booleans] | None = None
    """In a noisy-OR, the states of each parent that share its one strength."""

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.leak), *map(len, self.picks)

    @property
    def log_start(self) -> Floats:
        return log(self.leak)

    @property
    def beats(self) -> Booleans:
        """Whether the state of each column is stronger than that of each row."""
        later = ~np.tri(len(self.leak), dtype=bool)
        return later.T if self.is_descending else later

    def log_steps(self, order: Sequence[int]) -> list[Floats]:
        """As in `Logical`. A link holds the strongest state that has been picked so far."""
        if (1 + sum(map(len, self.picks))) * len(self.leak) ** 2 > _MOST_ENTRIES_IN_A_CHAIN:
            raise TooLargeError(f"A noisy gate with {len(self.leak):,} grades is too large.")
        rows = np.concatenate([np.empty((0, len(self.leak))), *(self.picks[k] for k in order)])
        # The link keeps its state unless the pick beats it.
        stays = (rows @ ~self.beats.T)[:, :, None] * np.eye(len(self.leak))
        logs = log(rows[:, None, :] * self.beats + stays)
        start = 0
        steps = []
        for k in order:
            end = start + len(self.picks[k])
            steps.append(logs[start:end])
            start = end
        return steps


Rule = Logical | Noisy


def can_be_written_out(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= _MOST_ENTRIES


def written_out(rule: Rule, name: str, mixed: Mapping[int, Floats] | None = None) -> Floats:
    """Return the table, with the child's axis first.

    `mixed` has, for some parents by their positions, weights by which to sum out their states.
    """
    mixed = mixed or {}
    size, *sizes = rule.shape
    entries = size * math.prod(count for k, count in enumerate(sizes) if k not in mixed)
    if entries > _MOST_ENTRIES:
        raise TooLargeError(
            f"The table of the gate {name} would have about 10^{math.log10(entries):.0f} entries, "
            "which is too large to write out. ccinfer's queries never need it."
        )
    # Taking the summed parents first keeps the table small.
    order = sorted(range(len(sizes)), key=lambda k: k not in mixed)
    table = np.exp(rule.log_start)
    for k, logs in zip(order, rule.log_steps(order), strict=True):
        if k in mixed:
            table = table @ np.tensordot(mixed[k], np.exp(logs), 1)
        else:
            table = np.tensordot(table, np.exp(logs), (-1, 1))
    return np.ascontiguousarray(np.moveaxis(table, -1, 0))


def agree(one: Rule, other: Rule, places: Sequence[int], tolerance: float) -> bool:
    """Compare two rules. Parent k of the first is parent `places[k]` of the other."""
    if isinstance(one, Logical) and isinstance(other, Logical):
        masks = (other.on[place] for place in places)
        return one.least == other.least and all(map(np.array_equal, one.on, masks))
    if isinstance(one, Noisy) and isinstance(other, Noisy):
        other_picks = [other.picks[place] for place in places]
        pairs = zip([one.leak, *one.picks], [other.leak, *other_picks], strict=True)
        is_close = all(np.allclose(left, right, atol=tolerance) for left, right in pairs)
        return is_close and one.is_descending == other.is_descending
    return False


@lru_cache(maxsize=256)
def _counting_step(on: tuple[bool, ...], before: int, after: int, shift: int) -> Floats:
    """Return the table that adds a parent to a count, between links of these sizes.

    `shift` is how much higher the first state's count is in the link after than in the one before.
    """
    counts = np.add.outer(np.array(on, int), np.arange(before) - shift).clip(0, after - 1)
    return log(counts[..., None] == np.arange(after))


@lru_cache(maxsize=256)
def _parity_step(on: tuple[bool, ...], before: int) -> Floats:
    """Return the table that adds a parent to a parity, from a link with `before` states."""
    parities = np.add.outer(np.array(on, int), np.arange(before)) % 2
    return log(parities[..., None] == np.arange(2))
