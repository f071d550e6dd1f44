"""Names, as messages show them."""

import difflib
from collections.abc import Hashable, Sequence

import numpy as np
from pgmpy.models.DynamicBayesianNetwork import DynamicNode

_NAMES_LISTED = 12


def no_such_variable(name: object, names: Sequence[Hashable]) -> ValueError:
    """Return the error for an unknown name, with the closest known one as a hint."""
    by_text = {str(known): known for known in names}
    close = difflib.get_close_matches(str(name), by_text, n=1)
    hint = f" Did you mean {spelt(by_text[close[0]])}?" if close else ""
    return ValueError(
        f"The model has no variable {spelt(name)}.{hint} Its variables are {listed(names)}."
    )


def listed(names: Sequence[Hashable]) -> str:
    """Join names with commas, and cut a long list short."""
    shown = ", ".join(map(spelt, names[:_NAMES_LISTED]))
    return shown + (f", ... ({len(names):,} in all)" if len(names) > _NAMES_LISTED else "")


def spelt(name: object) -> str:
    """Show a name as a user would type it, and not as `np.int64(7)`."""
    if isinstance(name, DynamicNode):
        return repr(name.to_tuple())
    return repr(name.item() if isinstance(name, np.generic) else name)
