"""Collapsed Gibbs sampling, with 64 chains at a time in the lanes of SIMD vectors.

| Module               | Job                                                             |
|----------------------|-----------------------------------------------------------------|
| `solver`             | shares the time between `annealing` and `long_run`              |
| `annealing`          | annealed importance sampling, for log Z and the mass of modes   |
| `long_run`           | ordinary MCMC at the posterior, with a control variate          |
| `verdict`            | chooses which of those two estimates to report                  |
| `model`              | prepares a problem, and sweeps its chains                       |
| `collapse`           | sums variables out beforehand                                   |
| `sites`, `kernels`   | the packed tables of a sweep, and the loops over them           |
| `simd`               | the vector operations of those loops                            |
| `moves`, `windows`   | blocked moves for variables that mix slowly                     |
| `zeros`              | blocked moves for hard constraints                              |
| `rows`, `completing` | chains for many rows of evidence: for prediction, and for EM    |
"""
