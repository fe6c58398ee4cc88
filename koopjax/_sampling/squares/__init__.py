"""The sums that a fit needs of squared sensor noise, drawn at a cost that does not depend on the rows."""
