name: order_statistic
n: 4
m: 2 # 1 is the smallest
