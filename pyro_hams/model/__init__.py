"""A Pyro model as a checked potential on flat vectors, traced free of Pyro."""
