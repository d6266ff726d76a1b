"""Estimators that know no model: they compare a model's statistics with the data's."""
