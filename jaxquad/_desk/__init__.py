"""A risk desk's work: forecasts of VaR and ES, their backtests, drawdowns and reports."""
