"""Submitting runs to SLURM, asking about their jobs, and running inside a job."""
