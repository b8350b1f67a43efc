defaults: [auto, _self_]
backend: slurm
