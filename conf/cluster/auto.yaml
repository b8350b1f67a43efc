backend: auto # slurm where sbatch exists, otherwise local

# Local
workers: null # runs at once; null: as many as cores and memory allow

# SLURM
wait: true # false: return once the jobs are submitted
partition: null
account: null
qos: null
constraint: null
timeout_min: 240 # of one job; a longer run is saved and requeued
max_num_timeout: 100
signal_delay_s: 120 # the warning before the time limit
mem_gb: null # null: what the run needs; 0: don't ask for any
cpus_per_task: null # null: as `threads`
gpus_per_node: null
gres: null
array_parallelism: 256
setup: [] # shell lines that run before the job
additional_parameters: {} # any other sbatch option
