name: ensemble_double
n: 5
