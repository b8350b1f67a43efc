name: softmax_double
beta: "${by_name:${env.name}, {halfcheetah: 0.005, hopper: 0.05, walker2d: 0.1}, 0.001}"
noise_clip: 0.5
