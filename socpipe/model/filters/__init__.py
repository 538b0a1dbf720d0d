"""Kalman and particle filters on a cell model that is identified from the training tests."""
