"""From a command line to runs: expansion, checks, local and SLURM fan-out, status."""
