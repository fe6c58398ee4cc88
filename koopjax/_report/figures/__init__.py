"""The figures. Each public function takes a result and returns a matplotlib `Figure`."""
