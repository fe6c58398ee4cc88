"""From the shapes that files come in to one row a sample: arrays, long tables, several clocks, runs."""
