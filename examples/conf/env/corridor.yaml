defaults: [gym, _self_]
name: corridor
id: my_lab:Corridor-v0
kwargs:
  length: 4
