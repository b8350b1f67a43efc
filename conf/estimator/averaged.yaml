name: averaged
n: 5
