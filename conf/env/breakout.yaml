defaults: [gym, _self_]
name: breakout
id: MinAtar/Breakout-v0
