"""The questions whose boundary depends on all the items' means, and a plan's keys for them."""
