"""The Open-PSA Model Exchange Format: fault trees, event trees, and their probabilities."""

from ccinfer.formats.openpsa.files import ROOTS, check_element, read_documents
from ccinfer.formats.openpsa.model import MISSION_TIME, OpenPsaModel

__all__ = ["MISSION_TIME", "ROOTS", "OpenPsaModel", "check_element", "read_documents"]
