defaults: [auto, _self_]
backend: local
