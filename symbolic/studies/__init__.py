"""Monte Carlo studies, tuning, scores and bounds."""
