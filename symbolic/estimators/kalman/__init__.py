"""The Kalman filters, their smoother, and the moving horizon that is built on them."""
