plugin: my_lab
name: softmax
temperature: 0.01
