"""Moves that cross zeros, where a chain could not go one variable at a time.

| What the zeros say                         | The move                                            |
|--------------------------------------------|-----------------------------------------------------|
| one state implies another, along a path    | draw the whole path (Jensen, Kjaerulff, Kong, 1995) |
| a variable only passes a gate's result on  | sum it out for every draw (Bidyuk and Dechter, 2007)|
| two variables may not have the same state  | propose that they swap, as in Metropolis's method   |

`ties` finds these in the tables, `program` compiles them into one small arithmetic circuit with
draws, and `kernels` runs that for 64 chains at once.
"""
