"""Collapsed compilation: importance-sample a few variables, and sum out the rest exactly.

This is Rao-Blackwellised importance sampling, with a compiled circuit for the exact part.

| Module                  | Job                                                           |
|-------------------------|---------------------------------------------------------------|
| `planner`               | decides when to plan, and which kind of plan to make          |
| `solver`                | runs one plan in turns, and saves its progress                |
| `sampler`               | draws one round of leaves from a sample tree                  |
| `resampling`, `visited` | thin each level of a round; avoid the leaves of earlier ones  |
| `cutset`, `online`      | the two kinds of sample tree                                  |
"""
