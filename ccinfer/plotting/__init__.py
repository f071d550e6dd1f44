"""Pictures of an estimate. They need matplotlib: ``pip install 'ccinfer[plot]'``."""

from ccinfer.plotting.charts import plot_convergence, plot_marginals
from ccinfer.plotting.network import plot_network
from ccinfer.plotting.tornado import plot_sensitivity

__all__ = ["plot_convergence", "plot_marginals", "plot_network", "plot_sensitivity"]
