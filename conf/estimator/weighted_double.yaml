name: weighted_double
symmetric: false
c: 10.0
