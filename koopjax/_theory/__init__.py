"""The published and the analytic theory."""
