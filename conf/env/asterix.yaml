defaults: [gym, _self_]
name: asterix
id: MinAtar/Asterix-v0
