"""Records: reading, cleaning, noise estimates and simulated systems."""
