"""What `acdq tune --help` prints."""

USAGE = """\
usage: acdq tune OVERRIDES [--config-dir DIR] [--dry-run]

Search for the best settings. Many trials run briefly, and the best of them grow to full length.

  acdq tune algo=ac_td3 env=hopper 'algo.lr=tag(log,interval(1e-4,1e-2))' k=1,32,128 seed=0-2

It takes the overrides of `acdq launch`. Every trial runs on all the seeds, and any other key with
more than one value is searched:
  k=1,32,128                 choices         'algo.tau=interval(0.001,0.02)'   any number between
  'k=range(16,129,16)'       ordered ones    'k=int(interval(1,128))'          a whole number
  'algo.lr=tag(log,interval(1e-4,1e-2))'     on a log scale

  tune.trials     how many settings to try
  tune.batch      how many are proposed, and run, at once
  tune.rungs      how many lengths there are; 1 runs every trial to the end
  tune.reduction  the best one in so many goes on to the next length
  tune.metric     the figure of a run's summary to go by; tune.goal is max, min or zero
  tune.sampler    tpe or random; tune.seed seeds it

The same command goes on with a search that was stopped. It ends with OUT/best.yaml."""
