"""What a launch will take: time, memory and disk."""
