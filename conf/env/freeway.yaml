defaults: [gym, _self_]
name: freeway
id: MinAtar/Freeway-v0
