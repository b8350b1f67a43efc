name: double
symmetric: false
