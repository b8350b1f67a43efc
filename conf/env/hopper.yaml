defaults: [gym, _self_]
name: hopper
id: Hopper-v5
