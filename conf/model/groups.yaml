# Null and alternative tests, with readings of any likelihood. Units are whole.
family: groups
n: 10000             # the number of tests
likelihood: poisson  # also exponential, bernoulli, or your own as file.Class
means0: 1            # the nulls' true mean, or as in {distribution: gamma, args: [4, 1, 0.25]}
means1: 2            # the same for the alternatives
miss_cost: 1         # the cost of a miss, where a false alarm costs 1
