name: maxmin
n: 2
