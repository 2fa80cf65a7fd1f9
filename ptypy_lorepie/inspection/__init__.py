"""What to expect of a scan before reconstructing it, or before making it."""
