"""The formula language: terms, expressions in options, and the design that they make."""
