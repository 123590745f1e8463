"""The Kalman filter of a state that is a vector, and what is built on it.

Read `system` for the model, then `filtering`, then `likelihood`.
"""
