"""A collapsed particle filter (Doucet, de Freitas, Murphy and Russell, 2000).

A particle holds only the variables that the next slice depends on. Given those, the slice is summed
out, as far as it is narrow enough. So particles are resampled by the new evidence before the slice
is drawn, which is the fully adapted filter of Pitt and Shephard (1999).
"""
