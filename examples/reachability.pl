% Can the far corner of a 12x12 grid be reached, when each edge works with probability 0.7?
% Run with:  ccinfer query examples/reachability.pl

step(X, Y, X1, Y) :- X < 12, X1 is X + 1.
step(X, Y, X, Y1) :- Y < 12, Y1 is Y + 1.

0.7::edge(X, Y, X1, Y1) :- step(X, Y, X1, Y1).

reaches_corner(12, 12).
reaches_corner(X, Y) :- edge(X, Y, X1, Y1), reaches_corner(X1, Y1).

query(reaches_corner(1, 1)).
