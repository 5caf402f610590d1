"""The commands that download data, train models and evaluate them."""
