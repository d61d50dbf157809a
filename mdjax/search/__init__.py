"""Many climbs: the default method of a fit."""
