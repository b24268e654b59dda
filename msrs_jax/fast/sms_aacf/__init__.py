"""SMS-AACF without its large intermediate maps, and over whole tiles."""
