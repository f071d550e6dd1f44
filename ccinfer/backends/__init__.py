"""Circuit backends."""

from ccinfer.backends.base import CircuitBackend
from ccinfer.backends.enumeration import EnumerationBackend
from ccinfer.backends.sdd import SddBackend
from ccinfer.backends.table import TableBackend

BACKENDS: dict[str, type[CircuitBackend]] = {
    "sdd": SddBackend,
    "table": TableBackend,
    "enumeration": EnumerationBackend,
}
