name: convex
n: 2
beta: 0.5 # the weight of the minimum
