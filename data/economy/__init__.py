"""What is known of each period: economic series, scenarios and the loans at risk."""
