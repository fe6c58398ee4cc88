"""A truncated fit as a function of the products of snapshots, for records with more features than rows."""
