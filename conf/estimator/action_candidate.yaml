name: action_candidate
symmetric: false
clip: true
