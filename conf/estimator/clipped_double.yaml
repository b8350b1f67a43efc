name: clipped_double
symmetric: false
clip: true
