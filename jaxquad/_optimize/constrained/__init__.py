"""Problems with constraints: those of portfolios, and of regression with bounds.

The same code runs on NumPy's arrays, which compiles no solver, and on JAX's.
"""
