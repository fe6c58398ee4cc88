"""The analyses of the operator K that users call, from checking their options to assembling their results."""
