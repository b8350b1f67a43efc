"""What a few seeds show: intervals and tests, on plain arrays."""
