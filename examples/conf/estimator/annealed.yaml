plugin: my_rules
name: annealed
