"""Risk quadrangles: the base class, one module for each family, combinators."""
