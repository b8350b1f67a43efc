"""Where runs run: in this machine's processes or on SLURM, and what has become of them."""
