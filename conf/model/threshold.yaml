# Which items' true means are past a threshold? Give one of above, below, between and outside.
family: threshold
n: 5000
kind: null  # binary, rating, count or continuous
scale: null  # for ratings, as in [1, 5]
above: null
below: null
between: null  # as in [0.2, 0.8]
outside: null
miss_cost: 1
noise_var: null  # of one continuous reading; 1 in a simulation, unless given

# What a simulation draws from.
means:
  distribution: null  # any of scipy.stats; by default uniform on a scale, gamma for counts, else norm
  args: []  # its shapes, then optionally its location and scale
frequencies: null  # of each rating, before they are tilted to an item's mean; by default equal
noise_spread: 0  # how much continuous items differ in noise: the sd of log(sd)
