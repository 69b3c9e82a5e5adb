"""Which items' true means are past a threshold, with their distribution known or learnt."""
