"""Factor models of returns: the fit, its guarantees, attribution and rolling windows."""
