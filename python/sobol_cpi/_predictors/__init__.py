"""Predictors: the model's predictions with a block's columns replaced."""
