defaults: [gym, _self_]
name: pusher
id: Pusher-v5
candidate_noise: 0.025 # the authors' absolute 0.05, on actions of ±2
