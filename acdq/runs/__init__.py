"""Run folders, which are the record, and their W&B mirror."""
