"""Ask an estimator why: what to observe next, which findings matter, which parameters matter.

Each function uses the estimator's settings, and leaves its stored estimate alone. Its limits hold
for the whole call. `attrs["exact"]` on a result says whether it is exact.
"""

from ccinfer.inspection.explanations import top_explanations
from ccinfer.inspection.findings import evidence_impact
from ccinfer.inspection.information import mutual_information
from ccinfer.inspection.parameters import sensitivity

__all__ = ["evidence_impact", "mutual_information", "sensitivity", "top_explanations"]
