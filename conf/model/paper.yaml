# Null and alternative tests with Gaussian readings, as in the paper's Section IV.
n: 10000      # the number of tests
mu0: 0        # a null's true mean is Gaussian, with the mean mu0 and the variance var0
mu1: 1        # an alternative's has the mean mu1 and the variance var1
var0: 0
var1: 0.0625
noise_var: 1  # the variance of one unit's reading
miss_cost: 1  # the cost of a miss, where a false alarm costs 1
priors: null  # a table with a row for each test, and any of the columns p, mu0, mu1, var0, var1
