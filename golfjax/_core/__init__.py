"""Formulas in pure JAX. Arrays put the Kalman axis first and sites or factors last."""
