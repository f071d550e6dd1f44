"""Markov chains over the free variables alone, from scattered starts.

| Obstacle                        | What gets past it                        | Module    |
|---------------------------------|------------------------------------------|-----------|
| a function pins its inputs      | recompute it after each move             | `walker`  |
| many leaves pin a hub           | sum them out (Liu, 1994)                 | `walker`  |
| a constraint or symmetry        | swap two states, or shift one each way   | `moves`   |
| modes lie far apart             | propose from a mixture fitted to them    | `mixture` |
| seldom visited states matter    | weigh the likeliest ones exactly         | `stratum` |
"""
