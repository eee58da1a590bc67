"""What is saved and how, and the tie of a fit to a model's weights."""
