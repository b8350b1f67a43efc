defaults: [gym, _self_]
name: seaquest
id: MinAtar/Seaquest-v0
