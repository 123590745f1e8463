"""The Kalman filter of one number, and the exhaustive search of the plain Gaussian models."""
