defaults: [gym, _self_]
name: swimmer
id: Swimmer-v5
