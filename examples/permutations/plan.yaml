items: genes.csv   # written by `python genes.py`
kind: binary
bh: 0.05           # Benjamini-Hochberg's list, at a false discovery rate of 5%
budget: 1999800    # a tenth of 9,999 permutations for each gene
stages: 6
