"""The text that `acdq tune --help` prints."""

USAGE = """\
usage: acdq tune OVERRIDES [--config-dir DIR] [--dry-run]

Search for the best setting, and say whether it beats the defaults.

  acdq tune algo=ac_td3 env=hopper 'algo.lr=tag(log,interval(1e-4,1e-2))' k=1,32,128 seed=0-2

It takes the overrides of `acdq launch`. Every trial runs on all the seeds, and any other key with
more than one value is searched:
  k=1,32,128                 choices         'algo.tau=interval(0.001,0.02)'   any number between
  'k=range(16,129,16)'       ordered ones    'k=int(interval(1,128))'          a whole number
  'algo.lr=tag(log,interval(1e-4,1e-2))'     on a log scale

  tune.trials     the number of settings to try (30); each costs a full run for every seed
  tune.batch      the number of trials that are proposed and run at once (6)
  tune.metric     the figure of a run's summary to go by; tune.goal is max, min or zero
  tune.sampler    tpe or random; tune.seed seeds it
  tune.rungs      with 2 or more, trials run briefly first, and only the best go on
  tune.reduction  with 3, the best third of the trials go on and train three times as long

The same command goes on with a search that was stopped. It ends with OUT/best.yaml."""
