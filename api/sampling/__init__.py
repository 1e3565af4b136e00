"""From a declared model to named draws."""
