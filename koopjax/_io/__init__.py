"""Turn files, DataFrames and arrays into a `Record`.

A file passes through four stages, each a folder, and `cleaning` runs the last three in turn:

1. `formats` parses the file into a `Table` of columns, or into named arrays, and decides nothing else.
2. `timing` finds each row's time, the sampling step, and the places where the record breaks.
3. `layout` rearranges arrays, long tables, several clocks and separate runs into one row for each sample.
4. `channels` chooses the columns that are measurements, and removes the rows that are incomplete.

The modules are listed here from the top down. Each imports only from those below it.

    coerce, inputs, summary    what the commands call: any data as a record, its inputs, its description
    read                       the public `read`
    cleaning                   a `Table` to a `Record`
    layout, channels, timing, formats
    replays                    rows that repeat exactly
    record                     the `Record` itself
    pairs, arrays              snapshot pairs and arrays from Python
    cells, patterns            what a cell of text holds, and what a column's values suggest
    table, options, kinds      the raw table, the options of `read`, and what a column's name suggests
    limits                     the largest input that is accepted
"""
