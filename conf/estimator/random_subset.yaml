name: random_subset
n: 10
m: 2
