# Which items' true means are past a threshold? Give one of the keys from above to bh.
family: threshold
n: 5000
kind: null  # binary, rating, count or continuous
scale: null  # for ratings, as in [1, 5]
above: null
below: null
between: null  # as in [0.2, 0.8]
outside: null
top: null  # this many items with the highest means
bottom: null
bh: null  # Benjamini-Hochberg's list at this level, where a binary item's mean is a p-value
arms: null  # as in [new, old]: the question is about the first arm's mean less the second's
miss_cost: 1
noise_var: null  # of one continuous reading; 1 in a simulation, unless given

# What a simulation draws from.
means:
  distribution: null  # any of scipy.stats; by default uniform on a scale, gamma for counts, else norm
  args: []  # its shapes, then optionally its location and scale
differences:  # with arms: the first arm's mean less the second's, which is drawn from `means`
  distribution: null  # by default norm, with an sd of a tenth of the scale, or else 0.5
  args: []
frequencies: null  # of each rating, before they are tilted to an item's mean; by default equal
noise_spread: 0  # how much continuous items differ in noise: the sd of log(sd)
