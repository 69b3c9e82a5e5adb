# Which tests' true means are past a threshold? Give kind, and one of the keys from above to bh.
family: threshold
n: 5000
kind: null       # what a reading is: binary, rating, count or continuous
scale: null      # the lowest and the highest rating, as in [1, 5]
above: null      # find the tests whose true mean is above this
below: null      # or below this
between: null    # or inside a range, as in [0.2, 0.8]
outside: null    # or outside a range
top: null        # or this many tests with the highest means
bottom: null     # or with the lowest
bh: null         # or, if means are p-values, those that Benjamini-Hochberg lists at this level
arms: null       # two names, as in [new, old]; asks about the first's mean minus the second's
miss_cost: 1
noise_var: null  # the variance of one continuous reading; in a simulation, 1 by default

# What a simulation draws from.
means:           # how the true means are drawn
  distribution: null  # a name in scipy.stats; by default uniform, gamma or norm, by the kind
  args: []            # its arguments, in SciPy's order
differences:     # with arms, how their difference is drawn; `means` gives the second arm's mean
  distribution: null  # by default norm, with an sd of a tenth of the scale, or else of 0.5
  args: []
frequencies: null  # how common each rating is before a test's mean shifts them; by default equal
noise_spread: 0  # how much continuous tests differ in their noise, as the sd of log(sd)
