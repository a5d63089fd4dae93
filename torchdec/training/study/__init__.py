"""What a consortium publishes: coefficients with their intervals, and each site's model alone."""
