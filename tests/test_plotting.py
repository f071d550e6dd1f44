import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from ccinfer import CollapsedCompilationInference
from ccinfer.plotting import plot_convergence, plot_marginals
from tests.models import example, ising_grid


@pytest.fixture(scope="module")
def infer():
    options = {"presolve": False, "size_limit": 300, "n_samples": 240, "random_state": 0}
    return CollapsedCompilationInference(ising_grid(7), **options).fit(variables=[3, 20])


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence_ends_at_the_estimate_inside_its_band(infer, ax):
    assert plot_convergence(infer, 3, ax) is ax
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], infer.marginals_[3].values)
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(
        sorted(set(band[band[:, 0] == 240, 1])), [b[0] for b in infer.confidence_interval(3)]
    )


def test_convergence_of_log_z(infer, ax):
    assert plot_convergence(infer, ax=ax).lines[0].get_ydata()[-1] == infer.log_partition_
    with pytest.raises(ValueError, match=r"fit\(variables=\[5\]\)"):
        plot_convergence(infer, 5, ax)


def test_bars_have_error_bars_unless_exact(infer, ax):
    plot_marginals(infer, [20], ax)
    assert_allclose([bar.get_width() for bar in ax.patches], infer.marginals_[20].values)
    assert len(ax.collections) == 1
    exact = plot_marginals(
        CollapsedCompilationInference(example("asia")).fit(), ax=Figure().subplots()
    )
    assert (len(exact.patches), len(exact.collections)) == (16, 0)
