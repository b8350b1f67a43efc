"""Speed, as ratios within one run. Use an otherwise idle machine."""
