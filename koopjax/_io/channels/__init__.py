"""Which columns are measurements, which of their values are real, and phase angles."""
