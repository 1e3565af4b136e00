"""What is computed from posterior draws: tables, forecasts, risk figures and the report."""
