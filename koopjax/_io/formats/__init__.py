"""One loader for each file format. Each gives a Table and decides nothing about time or channels."""
