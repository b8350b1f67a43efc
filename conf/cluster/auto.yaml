backend: auto # slurm where sbatch exists, otherwise local
