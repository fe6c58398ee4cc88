"""When each row was sampled.

`stamps` finds the columns that hold the time and converts them to seconds, with the help of `candidates`,
`units`, `dates` and `subseconds`. `timeline` then sorts the rows (`order`), fits an even grid to their stamps
(`grid`), or deals with stamps that fit none (`irregular`), and applies the window. `steps` holds the measures
of a clock's steps that all of them use.
"""
