name: gridworld
kind: grid
size: 5
