"""One climb: the algorithms, and the loop that runs them."""
