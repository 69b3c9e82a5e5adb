items: genes.csv   # written by `python genes.py`
kind: binary
below: 0.01
budget: 1999800    # a tenth of 9,999 permutations for each gene
stages: 6
