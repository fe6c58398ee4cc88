"""What is known of the sensors' noise: given, derived from a datasheet, or estimated."""
