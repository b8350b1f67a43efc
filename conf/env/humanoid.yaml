defaults: [gym, _self_]
name: humanoid
id: Humanoid-v5
