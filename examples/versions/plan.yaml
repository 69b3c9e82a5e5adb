items: prompts.csv   # written by `python models.py`
columns: {cost: dollars}
kind: binary
arms: [new, old]
below: -0.1          # the new pass rate is more than 10 points lower
budget: 100          # in dollars
stages: 4
