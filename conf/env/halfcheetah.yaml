defaults: [gym, _self_]
name: halfcheetah
id: HalfCheetah-v5
