name: truncated_quantiles
n: 2
quantiles: 25
drop: 2 # for each critic
