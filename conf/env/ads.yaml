name: ads
kind: ads
ads: 30
visitors: 30_000
min_rate: 0.02
max_rate: 0.05
