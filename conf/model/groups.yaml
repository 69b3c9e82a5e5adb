# Null and alternative tests, with any likelihood. Units are whole.
family: groups
n: 10000
likelihood: poisson  # exponential, bernoulli, or your own as file.Class
means0: 1  # the nulls' mean reading: a number, or as in {distribution: gamma, args: [4, 1, 0.25]}
means1: 2  # the alternatives', likewise
miss_cost: 1
