defaults: [gym, _self_]
name: space_invaders
id: MinAtar/SpaceInvaders-v0
