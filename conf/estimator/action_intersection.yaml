name: action_intersection
symmetric: false
