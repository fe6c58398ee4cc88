"""When each row was sampled: the time column, its unit, and the even grid behind its stamps."""
