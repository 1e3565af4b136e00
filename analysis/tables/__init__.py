"""Tables that describe a posterior, or compare several."""
