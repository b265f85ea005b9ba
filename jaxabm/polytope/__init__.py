"""The linear constraints that the model and the data imply, and what can be learned from them."""
